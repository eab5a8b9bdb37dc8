"""The sample with short episodes. Most of a tiny run goes to imagining whole ones."""

from dataclasses import replace

from fawac.data.episodes import Episodes
from fawac.data.reader import read_dataset

STEPS = 40


def brief_sample():
    sample = read_dataset(["sample"])
    steps = sample.episodes.step_numbers
    arrays = sample.episodes.arrays() | {"timeouts": steps == STEPS - 1}
    episodes = Episodes(**{name: each[steps < STEPS] for name, each in arrays.items()})
    return replace(sample, episodes=episodes, task=replace(sample.task, episode_steps=STEPS))
