// What a CUDA operation needs and does. As in CUB, a call without scratch memory only finds this.
#pragma once

#include <utility>
#include <vector>

#include "common/backend.h"

namespace kose {

struct LaunchPlan {
  Index scratch = 0;                                    // bytes
  std::vector<std::pair<const char*, Index>> launches;  // each kernel's name and blocks
};

}  // namespace kose
