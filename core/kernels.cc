// The kernels that XLA can call. The Python function of the same name gives each its
// arrays.

#include <string_view>

#include "local_kernels.h"
#include "root_kernels.h"
#include "small_kernels.h"

namespace jaxsrf {
namespace {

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
  return {ffi::ErrorCode::kNotFound, "jaxsrf's compiled core has no such kernel."};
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

// Raise this, and its twin in jaxsrf/_base/core/library.py, when a kernel's arrays change.
// An editable install then leaves its old build unused.
extern "C" int jaxsrf_interface() { return 1; }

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
