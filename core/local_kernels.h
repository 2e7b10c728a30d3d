// The kernels of jaxsrf/_kernel/local_etkf.py.

#pragma once

#include "call.h"
#include "sites.h"

namespace jaxsrf {

// What the three kernels of the local analysis share: its inputs, and the way through them.
template <class T>
class Local {
 public:
  // Up to a vector's width of sites, in one part of one problem.
  struct Group {
    Index problem, part, first, lanes;
  };

  explicit Local(Call& call)
      : quadrature(call.approximations<T>()),
        index(call.input<std::int32_t>()),
        observed(call.input<T>()),
        weight(call.input<T>()),
        anomalies(call.input<T>()),
        declined(call.output<bool>()),
        call_(call) {
    const Index m = anomalies.size(0);
    const Index each = m * m * (2 * index.size(1) + 2 * m + 8 * rows());
    threads_ = call.threads_for(call.problems() * sites() * each);
  }

  template <class Entry>
  Field<Entry> field(const Batched<Entry>& array, Group group) const {
    return {array[group.problem] + group.first * rows(), sites(), rows(), group.lanes};
  }

  template <class Entry>
  Entry* lists(const Batched<Entry>& array, Group group) const {
    return array[group.problem] + group.first * index.size(1);
  }

  // Calls work(solver, group) for each group, once it is posed. Each problem is cut into so
  // many parts, and one thread takes the groups of a part in order.
  template <class Work>
  void for_each_group(Index parts, Work work) {
    const Index groups = ceil_div(sites(), kLanes<T>);
    call_.share(call_.problems() * parts, threads_, [&](Index first, Index end) {
      Sites<T> solver(observed.size(0), anomalies.size(0), quadrature);
      for (Index item = first; item < end; ++item) {
        const Index problem = item / parts, part = item % parts;
        for (Index i = part * groups / parts; i < (part + 1) * groups / parts; ++i) {
          const Index site = i * kLanes<T>;
          const Group group{problem, part, site, std::min(kLanes<T>, sites() - site)};
          solver.pose(observed[problem], {lists(index, group), lists(weight, group),
                                          group.lanes, index.size(1)});
          work(solver, group);
          for (Index lane = 0; lane < group.lanes; ++lane)
            declined[problem][site + lane] = solver.is_declined(lane);
        }
      }
    });
  }

  // Enough parts of each problem to give every thread so many.
  Index parts_for(Index each) const {
    return threads_ == 1 ? 1 : ceil_div(each * threads_, call_.problems());
  }

  Approximations<T> quadrature;
  Batched<const std::int32_t> index;
  Batched<const T> observed, weight, anomalies;
  Batched<bool> declined;

 private:
  Index sites() const { return anomalies.size(1); }
  Index rows() const { return anomalies.size(2); }

  Call& call_;
  Index threads_;
};

template <class T>
void sites(Call& call) {
  Local<T> local(call);
  const auto increments = call.output<T>();
  const Index parts = local.parts_for(Call::kTasksEach);
  local.for_each_group(parts, [&](Sites<T>& solver, auto group) {
    solver.increments(local.field(local.anomalies, group), local.field(increments, group));
  });
}

template <class T>
void sites_tangent(Call& call) {
  Local<T> local(call);
  const auto d_observed = call.input<T>(), d_weight = call.input<T>();
  const auto d_anomalies = call.input<T>();
  const auto change = call.output<T>();
  const Index parts = local.parts_for(Call::kTasksEach);
  local.for_each_group(parts, [&](Sites<T>& solver, auto group) {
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

}  // namespace jaxsrf
