// Writes the token that says which policy, experiment and window a report is of.
#ifndef FAWAC_ASSIGNMENT_H_
#define FAWAC_ASSIGNMENT_H_

#include <string>

#include "fawac/reporter.h"
#include "fawac/v1/on_robot.pb.h"

namespace fawac {

// As `Assignment.encode`, of fawac.monitor.routing. The robot has one policy, so nothing is drawn:
// it is counted in any experiment that gives that policy a share.
std::string AssignmentToken(const std::string& robot_id, const std::string& episode_id,
                            const PolicyDescription& policy, const v1::Briefing& briefing,
                            const Totals& window_start);

}  // namespace fawac

#endif
