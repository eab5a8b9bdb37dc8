"""Where these were released."""

from fawac.pilot.routing import check_ids
from fawac_serving.acting.admission import Admission, check_ending
from fawac_serving.acting.decision import Step, check_observation, observation_of

__all__ = ["Admission", "Step", "check_ending", "check_ids", "check_observation", "observation_of"]
