// The kernels that XLA can call. The Python function of the same name gives each its
// arrays.

#include <string_view>

#include "call.h"
#include "root_derivative.h"
#include "sites.h"

namespace jaxsrf {
namespace {

template <class T>
Approximations<T> take_approximations(Call& call) {
  const auto table = call.input<T>();
  return {table[0], table.size(0), table.size(1)};
}

template <class T>
Limits<T> take_limits(Call& call) {
  const T* given = call.input<T>()[0];
  return {given[0], given[1], given[2], given[3], given[4]};
}

// The multiplications in so many products of B's shape, and so many square ones.
template <class T>
Index cost_of(const Batched<T>& B, Index wide, Index square) {
  return B.size(0) * B.size(0) * (wide * B.size(1) + square * B.size(0));
}

template <class T>
void root(Call& call) {
  const Limits<T> limits = take_limits<T>(call);
  const Polynomials<T> polynomials{take_approximations<T>(call)};
  const auto B = call.input<T>(), f = call.input<T>(), g = call.input<T>();
  const auto Z = call.output<T>(), ZB = call.output<T>();
  const auto x = call.output<T>(), y = call.output<T>(), bound = call.output<T>();
  call.for_each_problem(cost_of(B, 1, 4), [&](Index i) {
    Root<T> found = inverse_root(B.matrix(i), limits, polynomials);
    const Pair<T> solution = found.solve({f.matrix(i), g.matrix(i)}, limits);
    found.Z.write(Z[i]);
    if (ZB.size(1) > 0) {
      if (found.ZB.empty()) found.ZB = found.Z * found.B;
      found.ZB.write(ZB[i]);
    }
    solution.x.write(x[i]);
    solution.y.write(y[i]);
    *bound[i] = found.bound;
  });
}

// What both derivatives of `root` start from: its matrix and its results.
template <class T>
struct Solved {
  explicit Solved(Call& call)
      : limits(take_limits<T>(call)),
        B(call.input<T>()),
        Z(call.input<T>()),
        ZB(call.input<T>()),
        x(call.input<T>()),
        y(call.input<T>()),
        bound(call.input<T>()) {}

  Root<T> root(Index i) const {
    return {B.matrix(i), Z.matrix(i), ZB.matrix(i), *bound[i]};
  }
  Pair<T> solution(Index i) const { return {x.matrix(i), y.matrix(i)}; }

  Limits<T> limits;
  Batched<const T> B, Z, ZB, x, y, bound;
};

template <class T>
void root_tangent(Call& call) {
  const Solved<T> at(call);
  const auto dB = call.input<T>(), df = call.input<T>(), dg = call.input<T>();
  const auto dZ = call.output<T>(), dZB = call.output<T>();
  const auto dx = call.output<T>(), dy = call.output<T>();
  call.for_each_problem(cost_of(dB, 3, 20), [&](Index i) {
    const OfResults<T> found =
        tangent<T>(at.root(i), at.solution(i), {dB.matrix(i), {df.matrix(i), dg.matrix(i)}},
                   at.limits);
    found.Z.write(dZ[i]);
    found.ZB.write(dZB[i]);
    found.solution.x.write(dx[i]);
    found.solution.y.write(dy[i]);
  });
}

template <class T>
void root_cotangent(Call& call) {
  const Solved<T> at(call);
  const auto Z = call.input<T>(), ZB = call.input<T>();
  const auto x = call.input<T>(), y = call.input<T>();
  const auto B = call.output<T>(), f = call.output<T>(), g = call.output<T>();
  call.for_each_problem(cost_of(B, 3, 20), [&](Index i) {
    const OfInputs<T> found =
        cotangent<T>(at.root(i), at.solution(i),
                     {Z.matrix(i), ZB.matrix(i), {x.matrix(i), y.matrix(i)}}, at.limits);
    found.B.write(B[i]);
    found.target.x.write(f[i]);
    found.target.y.write(g[i]);
  });
}

template <class T>
void inverse_near_identity(Call& call) {
  const auto G = call.input<T>();
  const auto inverse = call.output<T>();
  call.for_each_problem(cost_of(G, 0, 1), [&](Index i) {
    inverse_without_pivots(plus_identity(G.matrix(i))).write(inverse[i]);
  });
}

template <class T>
void log_det(Call& call) {
  const auto A = call.input<T>();
  const auto result = call.output<T>();
  call.for_each_problem(cost_of(A, 0, 1),
                        [&](Index i) { *result[i] = log_determinant(A.matrix(i)); });
}

template <class T>
void small_product(Call& call) {
  const auto A = call.input<T>(), B = call.input<T>();
  const auto AB = call.output<T>();
  call.for_each_problem(A.size(0) * A.size(1) * B.size(1), [&](Index i) {
    (View<T>{A[i], A.size(0), A.size(1), A.size(1), 1} * B.matrix(i)).write(AB[i]);
  });
}

template <class T>
void sum_rows(Call& call) {
  const auto A = call.input<T>();
  const auto sums = call.output<T>();
  const Index rows = A.size(0), columns = A.size(1);
  call.for_each_problem(rows * columns, [&](Index i) {
    const T* from = A[i];
    T* to = sums[i];
    for (Index j = 0; j < columns; j += kLanes<T>) {
      Vector<T> sum{};
      for (Index k = 0; k < rows; ++k) sum += load(from + k * columns + j, columns - j);
      store(sum, to + j, columns - j);
    }
  });
}

template <class T>
void rank_one_steps(Call& call) {
  const auto left = call.input<T>(), right = call.input<T>();
  const auto offsets = call.input<T>(), rows = call.input<T>();
  const auto stepped = call.output<T>();
  const Index steps = left.size(0), m = left.size(1);
  const Index problems = call.problems(),
              threads = call.threads_for(8 * problems * steps * m * rows.size(0));
  call.share(ceil_div(problems, kLanes<T>), threads, [&](Index group, Index end) {
    std::vector<Vector<T>> lefts, rights, offset, all;
    for (; group < end; ++group) {
      const Index first = group * kLanes<T>, lanes = std::min(kLanes<T>, problems - first);
      left.read_lanes(first, lanes, lefts);
      right.read_lanes(first, lanes, rights);
      offsets.read_lanes(first, lanes, offset);
      rows.read_lanes(first, lanes, all);
      for (Index row = 0; row < rows.size(0); ++row) {
        Vector<T>* x = &all[row * m];
        for (Index j = 0; j < steps; ++j) {
          const Vector<T> along = inner(&rights[j * m], x, m) + offset[j];
          for (Index i = 0; i < m; ++i) x[i] += along * lefts[j * m + i];
        }
      }
      stepped.write_lanes(first, lanes, all);
    }
  });
}

// What the three kernels of the local analysis share: its inputs, and the way through them.
template <class T>
class Local {
 public:
  // Up to a vector's width of sites, in one part of one problem.
  struct Group {
    Index problem, part, first, lanes;
  };

  explicit Local(Call& call)
      : call_(call),
        quadrature_(take_approximations<T>(call)),
        index_(call.input<std::int32_t>()),
        observed(call.input<T>()),
        weight(call.input<T>()),
        anomalies(call.input<T>()),
        declined_(call.output<bool>()) {
    const Index m = anomalies.size(0),
                each = m * m * (2 * index_.size(1) + 2 * m + 8 * rows());
    threads = call.threads_for(call.problems() * sites() * each);
  }

  template <class Entry>
  Field<Entry> field(const Batched<Entry>& array, Group group) const {
    return {array[group.problem] + group.first * rows(), sites(), rows(), group.lanes};
  }

  template <class Entry>
  Entry* lists(const Batched<Entry>& array, Group group) const {
    return array[group.problem] + group.first * index_.size(1);
  }

  // Calls work(solver, group) for each group, once it is posed. Each problem is cut into so
  // many parts, and one thread takes the groups of a part in order.
  template <class Work>
  void for_each_group(Index parts, Work work) {
    const Index groups = ceil_div(sites(), kLanes<T>);
    call_.share(call_.problems() * parts, threads, [&](Index first, Index end) {
      Sites<T> solver(observed.size(0), anomalies.size(0), quadrature_);
      for (Index item = first; item < end; ++item) {
        const Index problem = item / parts, part = item % parts;
        for (Index i = part * groups / parts; i < (part + 1) * groups / parts; ++i) {
          const Index site = i * kLanes<T>;
          const Group group{problem, part, site, std::min(kLanes<T>, sites() - site)};
          solver.pose(observed[problem], {lists(index_, group), lists(weight, group),
                                          group.lanes, index_.size(1)});
          work(solver, group);
          for (Index lane = 0; lane < group.lanes; ++lane)
            declined_[problem][site + lane] = solver.is_declined(lane);
        }
      }
    });
  }

  // Enough parts of each problem to give every thread so many.
  Index parts_for(Index each) const {
    return threads == 1 ? 1 : ceil_div(each * threads, call_.problems());
  }

 private:
  Index sites() const { return anomalies.size(1); }
  Index rows() const { return anomalies.size(2); }

  Call& call_;
  Approximations<T> quadrature_;
  Batched<const std::int32_t> index_;

 public:
  Batched<const T> observed, weight, anomalies;
  Index threads;

 private:
  Batched<bool> declined_;
};

template <class T>
void sites(Call& call) {
  Local<T> local(call);
  const auto increments = call.output<T>();
  local.for_each_group(local.parts_for(Call::kTasksEach), [&](Sites<T>& solver,
                                                              auto group) {
    solver.increments(local.field(local.anomalies, group), local.field(increments, group));
  });
}

template <class T>
void sites_tangent(Call& call) {
  Local<T> local(call);
  const auto d_observed = call.input<T>(), d_weight = call.input<T>();
  const auto d_anomalies = call.input<T>();
  const auto change = call.output<T>();
  local.for_each_group(
      local.parts_for(Call::kTasksEach), [&](Sites<T>& solver, auto group) {
        solver.tangent(local.observed[group.problem], local.field(local.anomalies, group),
                       d_observed[group.problem], local.lists(d_weight, group),
                       local.field(d_anomalies, group), local.field(change, group));
      });
}

template <class T>
void sites_cotangent(Call& call) {
  Local<T> local(call);
  const auto gradient = call.input<T>();
  const auto in_observed = call.output<T>(), in_weight = call.output<T>();
  const auto in_anomalies = call.output<T>();
  // Each part sums apart, so that the order in which threads finish changes no digit.
  const Index parts = local.parts_for(1), size = in_observed.size(0) * in_observed.size(1);
  std::vector<T> sums(call.problems() * (parts - 1) * size);
  const auto sums_of = [&](Index problem, Index part) {
    return part ? sums.data() + (problem * (parts - 1) + part - 1) * size
                : in_observed[problem];
  };
  std::fill_n(in_observed[0], call.problems() * size, T{});
  local.for_each_group(parts, [&](Sites<T>& solver, auto group) {
    T* of_lists = local.lists(in_weight, group);
    std::fill_n(of_lists, group.lanes * in_weight.size(1), T{});
    solver.cotangent(local.observed[group.problem], local.field(local.anomalies, group),
                     local.field(gradient, group), sums_of(group.problem, group.part),
                     of_lists, local.field(in_anomalies, group));
  });
  for (Index problem = 0; problem < call.problems(); ++problem) {
    T* total = in_observed[problem];
    for (Index part = 1; part < parts; ++part)
      std::transform(total, total + size, sums_of(problem, part), total, std::plus<T>());
  }
}

struct Kernel {
  std::string_view name;
  void (*in_float)(Call&);
  void (*in_double)(Call&);
};

constexpr Kernel kKernels[] = {
    {"root", root<float>, root<double>},
    {"root_tangent", root_tangent<float>, root_tangent<double>},
    {"root_cotangent", root_cotangent<float>, root_cotangent<double>},
    {"inverse_near_identity", inverse_near_identity<float>, inverse_near_identity<double>},
    {"log_det", log_det<float>, log_det<double>},
    {"small_product", small_product<float>, small_product<double>},
    {"sum_rows", sum_rows<float>, sum_rows<double>},
    {"rank_one_steps", rank_one_steps<float>, rank_one_steps<double>},
    {"sites", sites<float>, sites<double>},
    {"sites_tangent", sites_tangent<float>, sites_tangent<double>},
    {"sites_cotangent", sites_cotangent<float>, sites_cotangent<double>},
};

ffi::Error run(ffi::ThreadPool pool, std::string_view name, std::int64_t rank,
               ffi::RemainingArgs inputs, ffi::RemainingRets outputs) {
  Call call(pool, inputs, outputs, rank);
  if (call.problems() == 0) return ffi::Error::Success();
  for (const Kernel& kernel : kKernels) {
    if (kernel.name != name) continue;
    try {
      (call.is_double() ? kernel.in_double : kernel.in_float)(call);
    } catch (const std::bad_alloc&) {
      return {ffi::ErrorCode::kResourceExhausted,
              "jaxsrf's compiled core is out of memory."};
    }
    return ffi::Error::Success();
  }
  return {ffi::ErrorCode::kNotFound,
          "jaxsrf's compiled core is stale: install jaxsrf again."};
}

}  // namespace
}  // namespace jaxsrf

#pragma GCC visibility push(default)

XLA_FFI_DEFINE_HANDLER_SYMBOL(jaxsrf_run, jaxsrf::run,
                              xla::ffi::Ffi::Bind()
                                  .Ctx<xla::ffi::ThreadPool>()
                                  .Attr<std::string_view>("kernel")
                                  .Attr<std::int64_t>("rank")
                                  .RemainingArgs()
                                  .RemainingRets());

// How many builds this processor can run, of the baseline, AVX2 and AVX-512 in that order.
// Ask the baseline build, since even loading another could use its instructions.
extern "C" int jaxsrf_runnable_builds() {
#ifdef __x86_64__
  if (!__builtin_cpu_supports("avx2") || !__builtin_cpu_supports("fma")) return 1;
  const bool has_avx512 =
      __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512vl") &&
      __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512bw");
  return has_avx512 ? 3 : 2;
#else
  return 1;
#endif
}

#pragma GCC visibility pop
