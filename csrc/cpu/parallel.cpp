// The module links no OpenMP runtime: a second one beside torch's would fight it for the cores, and
// crashes on macOS. It borrows the one that torch has loaded, and without one runs on one thread.
#include "cpu/parallel.h"

#include <dlfcn.h>

#include <exception>
#include <mutex>

namespace kose {

namespace {

struct Team {
  const std::function<void()>& work;
  std::mutex mutex;
  std::exception_ptr error;

  static void join(void* shared) {
    Team& team = *static_cast<Team*>(shared);
    try {
      team.work();
    } catch (...) {
      const std::lock_guard<std::mutex> lock(team.mutex);
      team.error = std::current_exception();
    }
  }
};

template <class Function>
Function* find(const char* name) {
  return reinterpret_cast<Function*>(dlsym(RTLD_DEFAULT, name));
}

// What GCC makes of `#pragma omp parallel`. On Linux, LLVM's and Intel's runtimes have it too.
bool fork_as_gcc(int threads, Team& team) {
  static const auto parallel =
      find<void(void (*)(void*), void*, unsigned threads, unsigned flags)>("GOMP_parallel");
  if (parallel) parallel(Team::join, &team, threads, 0);
  return parallel;
}

// What clang makes of it, which is all that LLVM's runtime has on macOS. The types are kmp.h's.
bool fork_as_clang(int threads, Team& team) {
  struct Location {
    std::int32_t reserved, flags, reserved_too[2];
    const char* source;
  };
  using Task = void(std::int32_t* thread, std::int32_t* bound, void* shared);
  constexpr std::int32_t kFromCompiledC = 2;  // KMP_IDENT_KMPC
  static Location location{0, kFromCompiledC, {0, 0}, ";unknown;unknown;0;0;;"};
  static const auto own_thread = find<std::int32_t(Location*)>("__kmpc_global_thread_num");
  static const auto ask_for =
      find<void(Location*, std::int32_t thread, std::int32_t count)>("__kmpc_push_num_threads");
  static const auto fork =
      find<void(Location*, std::int32_t arguments, Task*, ...)>("__kmpc_fork_call");
  if (!own_thread || !ask_for || !fork) return false;
  ask_for(&location, own_thread(&location), threads);
  fork(&location, 1, [](std::int32_t*, std::int32_t*, void* shared) { Team::join(shared); }, &team);
  return true;
}

}  // namespace

void run_on_threads(int threads, const std::function<void()>& work) {
  Team team{work, {}, {}};
  if (threads <= 1 || !(fork_as_gcc(threads, team) || fork_as_clang(threads, team))) return work();
  if (team.error) std::rethrow_exception(team.error);
}

}  // namespace kose
