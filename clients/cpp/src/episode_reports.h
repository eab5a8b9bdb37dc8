// Turns a robot's records into the reports of on_robot.proto.
#ifndef FAWAC_EPISODE_REPORTS_H_
#define FAWAC_EPISODE_REPORTS_H_

#include <deque>
#include <map>
#include <optional>
#include <string>
#include <utility>
#include <vector>

#include "fawac/reporter.h"
#include "fawac/v1/on_robot.pb.h"

namespace fawac {

class EpisodeReports {
 public:
  EpisodeReports(std::string robot_id, PolicyDescription policy);

  // Takes in a record with its observation and action, and appends any reports that cannot wait.
  // `briefing` says under which experiment an episode that begins now is counted.
  void Add(const Record& record, const float* signals, const v1::Briefing& briefing,
           std::vector<v1::Report>* reports);

  // Appends a report of the steps since the last one, if there are any.
  void ReportProgress(std::vector<v1::Report>* reports);

  // Returns how many windows have no outcome, for want of room in the queue, since the last call.
  uint64_t TakeLostWindows() { return std::exchange(lost_windows_, 0); }

 private:
  struct BoxRow {
    std::vector<float> values;
    float forecast;
  };

  void BeginEpisode(uint64_t number, const v1::Briefing& briefing);
  void BeginWindow(const Record& record, const v1::Briefing& briefing,
                   std::vector<v1::Report>* reports);
  void CountStep(const Record& record);
  void AddToBlackBox(const Record& record, const float* signals);
  void NoteAlerts(const Record& record);
  void AddClips(bool is_last);
  void AddClip(size_t rule, uint64_t step);
  v1::AlertChange FiringOf(size_t rule) const;
  v1::AlertChange EndOf(size_t rule, const std::string& why) const;
  v1::Report EndingOf(const Totals& totals) const;
  double TotalCost(const Totals& totals) const;
  bool has_names() const { return !policy_.costs[0].name.empty(); }

  const std::string robot_id_;
  const PolicyDescription policy_;
  const size_t box_steps_;
  const uint64_t sender_;
  uint64_t sequence_ = 0;
  uint64_t lost_windows_ = 0;

  std::optional<uint64_t> episode_;  // Its number, while one runs.
  std::string episode_id_;
  std::string assignment_;
  Totals window_start_;
  Record latest_;
  float cost_value_ = 0;  // The latest that is known.
  uint32_t firing_ = 0;
  v1::Progress news_;  // The counts, changes and clips since the last report.
  bool has_news_ = false;
  std::deque<BoxRow> box_;
  std::map<size_t, uint64_t> awaiting_steps_;  // When each alert fired whose clip is not yet whole.
};

}  // namespace fawac

#endif
