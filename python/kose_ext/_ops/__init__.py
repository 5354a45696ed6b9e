"""The only code that touches the native modules: checks, dispatch and autograd."""
