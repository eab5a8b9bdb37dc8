"""The optimization loop of every stage: seeded, checkpointed, and checked for divergence."""

import csv
import hashlib
import io
import logging
import math
import pickle
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from fawac.display.progress import track
from fawac.errors import ConfigError, TrainingError
from fawac.files import atomic_path, write_atomically
from fawac_training.config import TrainConfig
from fawac_training.config.networks import FitConfig
from fawac_training.stages import Stage

CHECKPOINT_FORMAT = 1
SECONDS_BETWEEN_CHECKPOINTS = 10.0
POINTS_ON_A_CURVE = 100
STEPS_WORTH_COMPILING = 50_000  # Compiling takes about a minute, and needs a C++ compiler.

log = logging.getLogger(__name__)

Curve = list[tuple[int, str, float]]


class Learner(nn.Module):
    """Networks together with their data and their losses, ready for `Fitter.fit`.

    The names of its parameters and buffers are stored in checkpoints, so they must not change.

    Attributes:
        largest_gradient: The norm that gradients are clipped to, or None.
    """

    largest_gradient: float | None = None

    def losses(self) -> dict[str, Tensor]:
        """Return named scalar losses on a fresh batch. Their sum is minimized."""
        raise NotImplementedError

    def after_step(self) -> None:
        """Update what is not learned by gradient, such as a target network."""


LearnerT = TypeVar("LearnerT", bound=Learner)


def prepare_device(name: str, threads: int) -> torch.device:
    """Set torch's thread count, and return the named device.

    Raises:
        ConfigError: The device cannot be used.
    """
    torch.set_num_threads(threads)
    try:
        device = torch.device(name)
        torch.zeros(1, device=device).item()
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0]
        raise ConfigError(f"Cannot use the device {name!r}: {cause}. Try --device cpu.") from None
    return device


def has_fast_bfloat16(device: torch.device) -> bool:
    """Return whether the hardware has bfloat16. Emulated, it is slower than float32."""
    if device.type == "cuda":
        return bool(torch.cuda.is_bf16_supported())
    probes = ("_is_avx512_bf16_supported", "_is_amx_tile_supported")
    return device.type == "cpu" and any(getattr(torch.cpu, name, bool)() for name in probes)


class Stepper:
    """Takes Adam steps on a learner's losses, compiled if the stage is long enough."""

    def __init__(self, learner: Learner, config: FitConfig, device: torch.device) -> None:
        self.learner = learner
        self.config = config
        parameters = [each for each in learner.parameters() if each.requires_grad]
        fused = device.type in ("cpu", "cuda")
        self.optimizer = torch.optim.Adam(parameters, config.learning_rate, fused=fused)
        low_precision = config.bfloat16 and has_fast_bfloat16(device)
        self._precision = torch.autocast(device.type, torch.bfloat16, enabled=low_precision)
        long_enough = config.steps >= STEPS_WORTH_COMPILING
        self._compiled = torch.compile(learner.losses) if long_enough else None

    def __call__(self, step: int) -> dict[str, Tensor]:
        """Take one gradient step and return its losses. `step` counts from 0, for annealing."""
        if self.config.anneal:
            share = (1 + math.cos(math.pi * step / self.config.steps)) / 2
            self.optimizer.param_groups[0]["lr"] = self.config.learning_rate * share
        try:
            losses = self._backward(self._compiled or self.learner.losses)
        except RuntimeError as error:
            if self._compiled is None:
                raise
            log.warning("Going on without compilation: %s", str(error).splitlines()[0])
            self._compiled = None
            losses = self._backward(self.learner.losses)
        if largest := self.learner.largest_gradient:
            nn.utils.clip_grad_norm_(self.learner.parameters(), largest)
        self.optimizer.step()
        self.learner.after_step()
        return losses

    def _backward(self, losses_of: Callable[[], dict[str, Tensor]]) -> dict[str, Tensor]:
        with self._precision:
            losses = losses_of()
        self.optimizer.zero_grad()
        torch.autograd.backward(list(losses.values()))
        return losses


@dataclass
class Fitter:
    """Trains one stage after another, and resumes each from its checkpoint.

    Attributes:
        seed: The run's, from which each stage's is derived.
        device: Where the networks are trained.
        checkpoints: The folder for them, or None to save nothing.
        identity: Names the data and settings that all stages share, in each checkpoint's key.
        show_progress: Whether to draw progress bars.
        run_config: Holds the groups of settings that a `Stage` names.
        curves: The (step, loss name, value) points of each stage so far, by its label.
    """

    seed: int
    device: torch.device
    checkpoints: Path | None = None
    identity: str = ""
    show_progress: bool = True
    run_config: TrainConfig = field(default_factory=TrainConfig)
    curves: dict[str, Curve] = field(default_factory=dict)

    def reseed(self, stage: str) -> None:
        """Seed torch for a named stage, so that skipping an earlier one changes nothing."""
        digest = hashlib.sha256(f"{self.seed} {stage}".encode()).digest()
        torch.manual_seed(int.from_bytes(digest[:7], "big"))

    def fit(
        self, stage: Stage, build: Callable[[], LearnerT], config: FitConfig, inputs: object = None
    ) -> LearnerT:
        """Train one stage, or resume it.

        Args:
            stage: Its label, stored name and version.
            build: Makes the untrained learner. It is called after seeding.
            config: How to optimize it.
            inputs: Whatever else decides the result. A change in its repr starts the stage anew.

        Returns:
            The trained learner, with its parameters frozen.

        Raises:
            TrainingError: A loss is not finite, or the checkpoint is damaged or from a newer fawac.
        """
        self.reseed(stage.stored_name)
        learner = build().to(self.device)
        stepper = Stepper(learner, config, self.device)

        file = self._file(stage, config, inputs)
        done, curve = _restore(file, stepper, self.device) if file and file.exists() else (0, [])
        self.curves[stage.label] = curve

        every = max(1, min(config.steps // POINTS_ON_A_CURVE, 200))
        label = f"{stage.label} (resumed at step {done})" if done else stage.label
        saved = time.monotonic()
        for step in track(range(done, config.steps), label, self.show_progress):
            losses = stepper(step)
            finished = step + 1 == config.steps
            if (step + 1) % every and not finished:
                continue

            points = [(step + 1, name, loss.item()) for name, loss in losses.items()]
            curve += points
            if not all(math.isfinite(value) for _, _, value in points):
                raise TrainingError(
                    f"The {stage.label} diverged: a loss is not finite at step {step + 1}. Nothing "
                    "was exported. Lower the learning_rate, and look for outliers in the data."
                )

            if file and (finished or time.monotonic() - saved > SECONDS_BETWEEN_CHECKPOINTS):
                _save(file, stepper, self.device, step + 1, curve)
                saved = time.monotonic()
        return learner.requires_grad_(False)

    def _file(self, stage: Stage, config: FitConfig, inputs: object) -> Path | None:
        if self.checkpoints is None:
            return None
        key = f"{self.identity} {self.seed} {self.device.type} {config!r} {inputs!r}"
        key += stage.checkpoint_key(self.run_config)
        digest = hashlib.sha256(key.encode()).hexdigest()[:16]
        return self.checkpoints / f"{stage.stored_name.replace(' ', '-')}-{digest}.pt"

    def write_curves(self, path: Path) -> None:
        """Write every stage's losses so far to a CSV file."""
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n")
        writer.writerow(["stage", "step", "loss", "value"])
        writer.writerows((stage, *point) for stage, curve in self.curves.items() for point in curve)
        write_atomically(path, text.getvalue())


def _generator(device: torch.device) -> Any:
    return torch if device.type == "cpu" else torch.get_device_module(device)


def _save(file: Path, stepper: Stepper, device: torch.device, step: int, curve: Curve) -> None:
    state = {
        "format_version": CHECKPOINT_FORMAT,
        "step": step,
        "curve": curve,
        "learner": stepper.learner.state_dict(),
        "optimizer": stepper.optimizer.state_dict(),
        "generator": _generator(device).get_rng_state(),
    }
    with atomic_path(file) as scratch:
        torch.save(state, scratch)


def _restore(file: Path, stepper: Stepper, device: torch.device) -> tuple[int, Curve]:
    try:
        state = torch.load(file, map_location="cpu", weights_only=True)
        if state["format_version"] > CHECKPOINT_FORMAT:
            raise TrainingError(f"{file} is from a newer fawac. Upgrade, or delete it to retrain.")
        stepper.learner.load_state_dict(state["learner"])
        stepper.optimizer.load_state_dict(state["optimizer"])
        _generator(device).set_rng_state(state["generator"])
    except (RuntimeError, KeyError, EOFError, OSError, pickle.UnpicklingError):
        raise TrainingError(f"{file} is damaged. Delete it to train that stage again.") from None
    return state["step"], state["curve"]
