"""The warnings of a fit or a prediction."""


def codes(result):
    return [each.code for each in result.warnings]
