#include "assignment.h"

#include <cstdio>
#include <numeric>

#include "numbers.h"

namespace fawac {
namespace {

std::string Json(const std::string& text) {
  std::string quoted = "\"";
  for (const char each : text) {
    char escape[8];
    std::snprintf(escape, sizeof escape, "\\u%04x", static_cast<unsigned char>(each));
    const bool is_plain = static_cast<unsigned char>(each) >= ' ' && each != '"' && each != '\\';
    quoted += is_plain ? std::string(1, each) : escape;
  }
  return quoted + '"';
}

// The CRC-32 of zlib, in hexadecimal.
std::string Checksum(const std::string& text) {
  uint32_t crc = 0xffffffff;
  for (const char each : text) {
    crc ^= static_cast<unsigned char>(each);
    for (int bit = 0; bit < 8; bit++) crc = (crc >> 1) ^ (crc & 1 ? 0xedb88320 : 0);
  }
  char digits[9];
  std::snprintf(digits, sizeof digits, "%08x", ~crc);
  return digits;
}

// As `Window.fields`, each after a comma.
std::string WindowFields(const PolicyDescription& policy, const Totals& before) {
  const double cost = std::accumulate(before.costs.begin(), before.costs.end(), 0.0);
  std::string fields = "," + std::to_string(policy.episode_steps) + "," + Number(policy.cost_limit);
  fields += "," + std::to_string(before.steps) + "," + Number(before.reward) + "," + Number(cost);
  for (const uint64_t count : {before.steps, before.steps, before.infeasible,
                               before.out_of_distribution, before.shielded}) {
    fields += "," + std::to_string(count);
  }
  if (policy.costs[0].name.empty()) return fields;

  for (size_t at = 0; at < policy.costs.size(); at++) {
    fields += (at ? "," : ",{") + Json(policy.costs[at].name) + ":[" + Number(before.costs[at]) +
              "," + Number(policy.costs[at].limit) + "]";
  }
  return fields + "}";
}

}  // namespace

std::string AssignmentToken(const std::string& robot_id, const std::string& episode_id,
                            const PolicyDescription& policy, const v1::Briefing& briefing,
                            const Totals& window_start) {
  const auto share = briefing.shares().find(policy.name);
  std::string experiment = "\"\",0,1";
  if (share != briefing.shares().end() && !briefing.unit().empty()) {
    experiment = Json(briefing.experiment()) + "," + std::to_string(briefing.epoch()) + "," +
                 Number(share->second);
  }
  const std::string window = window_start.steps ? WindowFields(policy, window_start) : "";
  const std::string body =
      "[" + Json(policy.name) + "," + Json(policy.version) + "," + experiment + window + "]";
  return Checksum(robot_id + " " + episode_id + " " + body) + body;
}

}  // namespace fawac
