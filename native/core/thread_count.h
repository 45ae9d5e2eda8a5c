#pragma once

#include <cstddef>
#include <optional>
#include <string>

namespace dq {

inline constexpr size_t kMaxThreads = 1024;

// DQ_THREADS, or else the CPUs in the affinity mask, capped by the container's quota.
size_t configuredThreadCount();

// The tightest CPU quota, in CPUs, of the process's control group and its ancestors (cgroup v1 or v2).
// `membership` is the path of /proc/self/cgroup, and `mount` that of /sys/fs/cgroup.
std::optional<double> cpuQuota(const std::string& membership, const std::string& mount);

}  // namespace dq
