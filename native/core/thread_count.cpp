#include "core/thread_count.h"

#include <algorithm>
#include <charconv>
#include <cstdlib>
#include <fstream>
#include <string_view>
#include <thread>

#include "core/error.h"

#ifdef __linux__
#include <sched.h>
#endif

namespace dq {
namespace {

// An unlimited group holds "max" (v2) or -1 (v1).
std::optional<double> quotaOfGroup(const std::string& folder, bool unified) {
  double quota = 0;
  double period = 0;
  if (unified) {
    std::ifstream(folder + "/cpu.max") >> quota >> period;
  } else {
    std::ifstream(folder + "/cpu.cfs_quota_us") >> quota;
    std::ifstream(folder + "/cpu.cfs_period_us") >> period;
  }
  if (quota > 0 && period > 0) return quota / period;
  return std::nullopt;
}

size_t usableCpus() {
  size_t cpus = std::thread::hardware_concurrency();
#ifdef __linux__
  cpu_set_t mask;
  if (sched_getaffinity(0, sizeof mask, &mask) == 0) cpus = static_cast<size_t>(CPU_COUNT(&mask));
  // Rounded down: a thread that is throttled in mid-task stalls all the others.
  if (const auto quota = cpuQuota("/proc/self/cgroup", "/sys/fs/cgroup")) {
    cpus = std::min(cpus, static_cast<size_t>(*quota));
  }
#endif
  return std::clamp<size_t>(cpus, 1, kMaxThreads);
}

}  // namespace

std::optional<double> cpuQuota(const std::string& membership, const std::string& mount) {
  std::optional<double> tightest;
  std::ifstream lines(membership);
  for (std::string line; std::getline(lines, line);) {
    // Each line is "id:controllers:path"; version 2 names no controller.
    const size_t first = line.find(':');
    const size_t second = line.find(':', first + 1);
    if (second == std::string::npos) continue;
    const std::string controllers = line.substr(first + 1, second - first - 1);
    const bool unified = controllers.empty();
    if (!unified && (',' + controllers + ',').find(",cpu,") == std::string::npos) continue;
    const std::string root = unified ? mount : mount + "/cpu";
    for (std::string group = line.substr(second + 1);; group.resize(group.rfind('/'))) {
      const auto quota = quotaOfGroup(root + group, unified);
      if (quota && (!tightest || *quota < *tightest)) tightest = quota;
      if (group.find('/') == std::string::npos) break;
    }
  }
  return tightest;
}

size_t configuredThreadCount() {
  const char* setting = std::getenv("DQ_THREADS");
  if (setting == nullptr || *setting == '\0') return usableCpus();
  const std::string_view text = setting;
  size_t threads = 0;
  const char* end = std::from_chars(text.data(), text.data() + text.size(), threads).ptr;
  if (end != text.data() + text.size() || threads < 1 || threads > kMaxThreads) {
    fail(code::kInvalidEnvironment, "DQ_THREADS must be a whole number from 1 to ", kMaxThreads, ", got \"", text,
         "\"");
  }
  return threads;
}

}  // namespace dq
