#pragma once

#include <functional>

namespace dq {

// Runs `job` on a thread of its own, so that it waits for no other job. Idle threads are reused for a while, and then
// end. It throws if the system gives no thread and none is running. The job must not throw.
void runOnJobThread(std::function<void()> job);

}  // namespace dq
