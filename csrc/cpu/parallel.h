// Loops on torch's own threads. No result may depend on which thread takes a task.
#pragma once

#include <atomic>
#include <functional>

#include "common/backend.h"

namespace kose {

// Runs `work` once on each of up to `threads` threads, and rethrows what any of them threw.
void run_on_threads(int threads, const std::function<void()>& work);

// How many threads are worth waking for about this many processor cycles of work.
inline int threads_for(int threads, double cycles) {
  return static_cast<int>(lesser<double>(threads, 1 + cycles / 40000));
}

// Each thread calls make_worker() once, then worker(task) for the tasks that it takes.
template <class MakeWorker>
void parallel_workers(Index tasks, int threads, MakeWorker make_worker) {
  if (tasks <= 0) return;
  threads = static_cast<int>(lesser<Index>(threads, tasks));
  const Index share = greater<Index>(1, tasks / (16 * Index(threads)));
  std::atomic<Index> next{0};
  run_on_threads(threads, [&] {
    auto worker = make_worker();
    for (Index first; (first = next.fetch_add(share)) < tasks;) {
      for (Index task = first; task < lesser(tasks, first + share); ++task) worker(task);
    }
  });
}

template <class Body>
void parallel_for(Index tasks, int threads, Body body) {
  parallel_workers(tasks, threads, [&] { return std::ref(body); });
}

// Calls body(entry, threads): on whole entries side by side if there are enough of them to share
// out evenly, and otherwise one at a time with all the threads.
template <class Body>
void for_each_entry(Index batch, int threads, double cycles_each, Body body) {
  const int within = threads_for(threads, cycles_each);
  if (batch % threads == 0 || batch >= 4 * threads || within == 1) {
    parallel_for(batch, threads_for(threads, batch * cycles_each),
                 [&](Index entry) { body(entry, 1); });
  } else {
    for (Index entry = 0; entry < batch; ++entry) body(entry, within);
  }
}

}  // namespace kose
