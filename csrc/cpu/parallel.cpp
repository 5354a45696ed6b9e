// The module links no OpenMP runtime: a second one beside torch's would fight it for the cores, and
// crashes on macOS. It borrows the one that torch has loaded, and without one runs on one thread.
#include "cpu/parallel.h"

#include <dlfcn.h>

#include <exception>
#include <mutex>

namespace kose {

void run_on_threads(int threads, const std::function<void()>& work) {
  // GCC's entry point for `#pragma omp parallel`, which LLVM's and Intel's runtimes also export.
  using Parallel = void (*)(void (*)(void*), void*, unsigned threads, unsigned flags);
  static const auto parallel = reinterpret_cast<Parallel>(dlsym(RTLD_DEFAULT, "GOMP_parallel"));
  if (threads <= 1 || !parallel) return work();

  struct Team {
    const std::function<void()>& work;
    std::mutex mutex;
    std::exception_ptr error;
  } team{work, {}, {}};
  const auto member = [](void* shared) {
    Team& team = *static_cast<Team*>(shared);
    try {
      team.work();
    } catch (...) {
      const std::lock_guard<std::mutex> lock(team.mutex);
      team.error = std::current_exception();
    }
  };
  parallel(member, &team, threads, 0);
  if (team.error) std::rethrow_exception(team.error);
}

}  // namespace kose
