#include "uplink.h"

#include <algorithm>
#include <exception>
#include <utility>

namespace fawac {
namespace {

using std::chrono::milliseconds;
using std::chrono::seconds;

constexpr size_t kMostWaitingBytes = 32 << 20;
constexpr size_t kMostRequestBytes = 512 << 10;  // A server takes twice that.
constexpr seconds kAnswerTime(7);
constexpr seconds kReceiptTime(5);  // An outcome's receipt waits for the database.
constexpr milliseconds kReceiptPoll(20);
constexpr milliseconds kRetryPause(100);
constexpr milliseconds kConnectingTime(100);
constexpr milliseconds kClosingTime(500);
constexpr seconds kLongestQuiet(2);  // It hears of a new briefing only as it calls.

Uplink::Clock::duration Duration(double count) {
  return std::chrono::duration_cast<Uplink::Clock::duration>(std::chrono::duration<double>(count));
}

}  // namespace

Uplink::Uplink(const ReporterOptions& options, const PolicyDescription& policy)
    : options_(options),
      channel_(OpenChannel(options.server)),
      stub_(v1::OnRobotService::NewStub(channel_)),
      exceptions_at_start_(std::uncaught_exceptions()) {
  offer_.set_policy(policy.name);
  offer_.set_version(policy.version);
  thread_ = std::thread(&Uplink::Run, this);
}

Uplink::~Uplink() {
  std::unique_lock lock(mutex_);
  is_stopping_ = true;
  says_closing_ = std::uncaught_exceptions() == exceptions_at_start_;
  changed_.notify_all();
  changed_.wait_for(lock, kClosingTime, [&] { return has_stopped_; });
  if (context_) context_->TryCancel();
  lock.unlock();
  thread_.join();
}

Uplink::Priority Uplink::PriorityOf(const v1::Report& report) {
  if (report.has_ending()) return Priority::kOutcome;
  return report.progress().changes_size() ? Priority::kAlert : Priority::kCounts;
}

void Uplink::Add(std::vector<v1::Report>* reports) {
  if (reports->empty()) return;
  const std::lock_guard lock(mutex_);
  for (v1::Report& report : *reports) {
    report.set_ticket(++last_ticket_);
    is_in_episode_ = !report.has_ending() || report.ending().continues();
    Waiting& waiting = waiting_[last_ticket_];
    waiting = {report.SerializeAsString(), PriorityOf(report), Clock::time_point::min()};
    waiting_bytes_ += waiting.bytes();
  }
  reports->clear();
  MakeRoom();
  changed_.notify_all();
}

void Uplink::MakeRoom() {
  if (waiting_bytes_ <= kMostWaitingBytes) return;
  const size_t wanted = kMostWaitingBytes / 10 * 9;  // So that this is seldom needed.
  for (const Priority priority : {Priority::kCounts, Priority::kAlert, Priority::kOutcome}) {
    for (auto each = waiting_.begin(); each != waiting_.end() && waiting_bytes_ > wanted;) {
      const bool goes = each->second.priority == priority;
      waiting_bytes_ -= goes ? each->second.bytes() : 0;
      dropped_alerts += goes && priority == Priority::kAlert;
      dropped_outcomes += goes && priority == Priority::kOutcome;
      each = goes ? waiting_.erase(each) : std::next(each);
    }
  }
}

bool Uplink::WaitUntilSent(Clock::time_point due) {
  std::unique_lock lock(mutex_);
  const uint64_t last = last_ticket_;
  return changed_.wait_until(lock, due,
                             [&] { return waiting_.empty() || waiting_.begin()->first > last; });
}

void Uplink::CancelIfStuck() {
  const std::lock_guard lock(mutex_);
  if (context_ && Clock::now() > answer_due_) context_->TryCancel();
}

std::shared_ptr<const v1::Briefing> Uplink::briefing() const {
  const std::lock_guard lock(mutex_);
  return briefing_;
}

Uplink::Clock::duration Uplink::report_period() const {
  const std::lock_guard lock(mutex_);
  return report_period_;
}

std::string Uplink::last_error() const {
  const std::lock_guard lock(mutex_);
  return last_error_;
}

void Uplink::Run() {
  std::unique_lock lock(mutex_);
  while (!is_stopping_) {
    grpc::ClientContext context;
    AddToken(options_.server, &context);
    context_ = &context;
    answer_due_ = Clock::now() + kAnswerTime;
    for (auto& [ticket, each] : waiting_) each.due = Clock::time_point::min();
    lock.unlock();

    Reconnect(*channel_, kConnectingTime);
    const auto stream = stub_->Connect(&context);
    Converse(stream.get());
    is_connected = false;
    stream->WritesDone();
    for (v1::ConnectResponse unread; stream->Read(&unread);) continue;
    const grpc::Status status = stream->Finish();

    lock.lock();
    context_ = nullptr;
    if (!status.ok()) last_error_ = status.error_message();
    changed_.wait_for(lock, kRetryPause, [&] { return is_stopping_; });
  }
  has_stopped_ = true;
  changed_.notify_all();
}

// The server speaks first, and then replies to each request.
void Uplink::Converse(Stream* stream) {
  v1::ConnectResponse response;
  if (!stream->Read(&response)) return;
  TakeIn(response);
  is_connected = true;

  for (v1::ConnectRequest request; NextRequest(&request); request.Clear()) {
    if (!stream->Write(request)) return;
    do {
      if (!stream->Read(&response)) return;
      TakeIn(response);
    } while (!response.is_reply());
  }
}

// Waits until there is something to say, and returns false once there is no more.
bool Uplink::NextRequest(v1::ConnectRequest* request) {
  std::unique_lock lock(mutex_);
  answer_due_ = Clock::time_point::max();
  const auto quiet = std::min<Clock::duration>(check_in_period_, kLongestQuiet);
  const auto has_unsent = [&] {
    return !waiting_.empty() && waiting_.rbegin()->second.due == Clock::time_point::min();
  };
  const auto patience = waiting_.empty() ? quiet : Clock::duration(kReceiptPoll);
  changed_.wait_for(lock, patience, [&] { return is_stopping_ || owes_status_ || has_unsent(); });

  const Clock::time_point now = Clock::now();
  answer_due_ = now + kAnswerTime;
  request->set_wants_reply(true);
  request->set_unix_time(UnixTime());
  if (is_stopping_) {
    request->mutable_check_in()->set_is_closing(true);
    return std::exchange(says_closing_, false);
  }

  if (std::exchange(owes_status_, false)) *request->mutable_status() = Status();
  size_t bytes = 0;
  for (auto each = waiting_.begin(); each != waiting_.end() && bytes < kMostRequestBytes; ++each) {
    Waiting& waiting = each->second;
    if (waiting.due > now) continue;
    request->add_reports()->ParseFromString(waiting.report);
    waiting.due = now + kReceiptTime;
    bytes += waiting.bytes();
  }
  // In an episode only its steps show that the robot is alive, so that a hung loop is noticed.
  if (bytes == 0 && !is_in_episode_) request->mutable_check_in();
  return true;
}

void Uplink::TakeIn(const v1::ConnectResponse& response) {
  const std::lock_guard lock(mutex_);
  for (const uint64_t ticket : response.receipts()) {
    if (const auto found = waiting_.find(ticket); found != waiting_.end()) {
      waiting_bytes_ -= found->second.bytes();
      waiting_.erase(found);
    }
  }
  if (response.report_seconds() > 0) report_period_ = Duration(response.report_seconds());
  if (response.check_in_seconds() > 0) check_in_period_ = Duration(response.check_in_seconds());
  if (response.has_briefing()) {
    last_error_.clear();
    briefing_ = std::make_shared<const v1::Briefing>(response.briefing());
    const auto& stopped = briefing_->stopped_arms();
    is_policy_stopped = std::count(stopped.begin(), stopped.end(), offer_.policy()) > 0;
    owes_status_ = true;
  }
  changed_.notify_all();
}

// Says what the robot holds, and what it should run in its place, which raises `outdated_policy`.
v1::RobotStatus Uplink::Status() const {
  v1::RobotStatus status;
  status.set_robot_id(options_.robot_id);
  status.set_checks_in(true);
  *status.add_held() = offer_;
  const auto& offers = briefing_->offers();
  const bool is_served = std::any_of(offers.begin(), offers.end(), [&](const v1::Offer& offer) {
    return offer.policy() == offer_.policy();
  });
  for (const v1::Offer& offer : offers) {
    const bool is_newer = offer.policy() == offer_.policy() && offer.version() != offer_.version();
    const bool replaces_it =
        (is_policy_stopped || !is_served) && offer.policy() == briefing_->default_policy();
    if (is_newer || replaces_it) *status.add_missing() = offer;
  }
  if (status.missing_size()) {
    status.set_fetch_error(
        std::string(is_policy_stopped ? "The guardrail stopped its policy. " : "") +
        (is_served ? "" : "The server has no bundle of that name. ") +
        "Its policy is compiled in: export the right one, and build it again.");
  }
  return status;
}

}  // namespace fawac
