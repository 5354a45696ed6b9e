// The Python face of the operations in common/. This one object file is linked with each backend.
// kose_ext._ops allocates and checks every array; only addresses and sizes cross here.
#include <pybind11/pybind11.h>
#include <pybind11/stl.h>

#include "common/backend.h"
#include "common/cpu.h"
#include "common/gpu.h"
#include "common/graph.h"
#include "common/launch_plan.h"
#include "common/products.h"
#include "common/score.h"

namespace py = pybind11;
using namespace kose;

namespace {

template <class T>
void read_field(py::handle source, py::handle name, T& field) {
  field = py::cast<T>(source.attr(name));
}

// All that a fused loss has but its addresses, which is then converted only once.
struct Prepared {
  Score score;
  Layouts layouts;
};

// The operation, returning its plan.
template <class... Arguments>
auto planned(void (*operation)(const Context&, Arguments...)) {
  return [operation](Context context, Arguments... arguments) {
    LaunchPlan plan;
    context.plan = &plan;
    operation(context, arguments...);
    return std::pair(plan.scratch, std::move(plan.launches));
  };
}

}  // namespace

// A struct is read from the attributes of a Python object: kose_ext/_lib/structs.py has them all.
#define KOSE_NAME(name)                                               \
  [] {                                                                \
    static const handle interned = PyUnicode_InternFromString(#name); \
    return interned;                                                  \
  }()
#define F(name) read_field(source, KOSE_NAME(name), value.name)
#define SLOT(name, which) read_field(source, KOSE_NAME(name), value[slot::which])
#define KOSE_STRUCT(Struct, ...)                       \
  struct type_caster<Struct> {                         \
    PYBIND11_TYPE_CASTER(Struct, const_name(#Struct)); \
    bool load(handle source, bool) {                   \
      value = {};                                      \
      if (!source.is_none()) (__VA_ARGS__);            \
      return true;                                     \
    }                                                  \
  }

// clang-format off
namespace pybind11::detail {
template <> KOSE_STRUCT(Context, F(is_double), F(threads), F(stream), F(scratch),
                        F(processors));
template <> KOSE_STRUCT(Arrays, F(y), F(x), F(u), F(v));
template <> KOSE_STRUCT(Pairs, F(batch), F(n), F(m), F(d), F(family), F(parameter), F(bandwidths),
                        F(yy), F(yx), F(xx), F(power));
template <> KOSE_STRUCT(Rows, F(rows), F(length), F(servers));
template <> KOSE_STRUCT(Input, F(law), F(tangents), F(rows), F(affine), F(table), F(table_stride),
                        F(row_tables), F(shape_moves));
template <> KOSE_STRUCT(Queue, F(points), F(paths), F(burn_in), F(customers), F(servers),
                        F(keep_waits), F(seed), F(rows), F(row_servers), F(first_block));
template <> KOSE_STRUCT(Workspace, F(frames), F(tallies), F(centred), F(field), F(median));
template <> KOSE_STRUCT(ProductTile, F(matrix), F(top), F(rows), F(left), F(columns));
template <> KOSE_STRUCT(Variogram, F(batch), F(n), F(d), F(bands), F(order), F(fair),
                        F(pair_weights), F(scales));
template <> KOSE_STRUCT(KernelSpec, F(family), F(constants), F(parameters), F(times), F(power),
                        F(program), F(definite));
template <> KOSE_STRUCT(Factor, F(kernel), F(d), F(rows), F(columns), F(parameters), F(to_rows),
                        F(to_columns), F(to_parameters));
template <> KOSE_STRUCT(Product, F(batch), F(n), F(m), F(unbiased));
template <> KOSE_STRUCT(GraphLoss, F(kind), F(n), F(nodes), F(edges), F(reach), F(power), F(fair),
                        F(spread_weight), F(floors), F(missing), F(reduce), F(table), F(weights));
template <> KOSE_STRUCT(Layout, F(dtype), F(strides));
template <> KOSE_STRUCT(Score, F(batch), F(vector), F(n), F(m), F(kernel), F(fair),
                        F(spread_weight), F(both), F(missing), F(reduce), F(keep));
template <class T>
KOSE_STRUCT(Slots<T>, SLOT(y, kY), SLOT(x, kX), SLOT(u, kU), SLOT(v, kV), SLOT(w, kCaseWeights),
            SLOT(c, kCoordinateWeights), SLOT(parameters, kParameters), SLOT(to_y, kGradY),
            SLOT(to_x, kGradX), SLOT(to_parameters, kGradParameters), SLOT(state, kState),
            SLOT(upstream, kUpstream), SLOT(values, kValues), SLOT(skill, kSkill),
            SLOT(spread, kSpread), SLOT(kept, kKept));
}  // namespace pybind11::detail
// clang-format on

namespace {

void prepared_score(const Context& context, const Prepared& own, const Addresses& addresses,
                    double guess) {
  score(context, own.score, own.layouts, addresses, guess);
}

}  // namespace

PYBIND11_MODULE(_native, module) {
  const py::call_guard<py::gil_scoped_release> without_gil;
  module.def("pair_sums", planned(pair_sums), without_gil);
  module.def("curvature", planned(curvature), without_gil);
  module.def("contraction", planned(contraction), without_gil);
  module.def("lindley", planned(lindley), without_gil);
  module.def("lindley_tangent", planned(lindley_tangent), without_gil);
  module.def("lindley_adjoint", planned(lindley_adjoint), without_gil);
  module.def("simulate_queue", planned(simulate_queue), without_gil);
  py::class_<Prepared>(module, "Prepared", py::module_local()).def(py::init<Score, Layouts>());
  module.def("score", planned(prepared_score), without_gil);
  module.def("graph_score", planned(graph_score), without_gil);
  if (!median_distance) {
    module.def("mixed_pair_sums", planned(mixed_pair_sums), without_gil);
    module.def("distances", planned(distances), without_gil);
    module.def("centre_points", planned(centre_points), without_gil);
    module.def("tile_terms", planned(tile_terms), without_gil);
    module.def("finish_products", planned(finish_products), without_gil);
    return;
  }
  module.def("product_sums", product_sums, without_gil);
  module.def("variogram", planned(variogram), without_gil);
  module.def("median_distance", median_distance, without_gil);
  module.def("force_algorithm", force_algorithm);
  module.def("score_work", [](const Context& context, const Prepared& own, const Addresses& at) {
    return score_work(context, own.score, own.layouts, at);
  });
}
