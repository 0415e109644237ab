"""A checkpoint: the file from which a stopped chain goes on."""

import errno
import os
import time
from functools import cached_property
from pathlib import Path
from typing import Any

from .. import checks
from ..model.interfaces import StarLists
from . import encoding, storage
from .chain import Chain
from .fit import Fit
from .loading import with_potential_code

_LEAST_SECONDS = 2.0  # between two saves
_RUNNING_PER_SAVING = 20  # the least ratio of the time between saves to the time of a save
_FITTED_AS_TODAY = 3  # the first file format whose release made its fits as this release does
_LACK_OF_SPACE = errno.ENOSPC, errno.EDQUOT, errno.EFBIG
_GIBBS_CONTINUED = (
    "The checkpoint holds a chain from the Gibbs sampler, which began from a fit by steps to the "
    "same data. So that chain goes on, and its errors depend on the starting weights. To sample "
    "the fit that you gave with the default sampler, give checkpoint= a new file name."
)
_EARLIER_FIT_CONTINUED = (
    "The checkpoint is from an earlier release of m2mlib, which fitted these data differently. The "
    "saved chain goes on, with the model and the priors that it began with. To sample the fit that "
    "you gave, give checkpoint= a new file name."
)


class Checkpoint:
    """Saves a growing chain to one file, and reads it back so that the chain can go on."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path = Path(path).expanduser()
        self.done = -1.0  # how far the chain in the file has come
        self.next_time = 0.0
        self.is_failing = False  # whether the latest save failed

    @cached_property
    def _saved(self) -> Any:
        """What the file held before this run, or None if there was no file."""
        return self._read()

    def _read(self) -> Any:
        return storage.read(self.path) if self.path.exists() else None

    @property
    def is_due(self) -> bool:
        """Whether saving now would keep the saves to about a twentieth of the running time."""
        return time.monotonic() >= self.next_time

    def write(self, chain: Chain) -> None:
        """Replace the file by `chain`. If that fails, warn, and leave the run to go on."""
        is_first_save, began = not self.next_time, time.monotonic()
        try:
            chain.save(self.path)
        except OSError as error:
            # A wrong folder is best refused before any work is done, but space may yet be freed.
            if is_first_save and self.done < 0 and error.errno not in _LACK_OF_SPACE:
                raise
            if not self.is_failing:
                checks.warn(
                    f"The checkpoint {str(self.path)!r} could not be saved "
                    f"({os.strerror(error.errno) if error.errno else error}), and keeps whatever "
                    "it held before. The chain goes on, and tries again at each later save. Until "
                    "a save succeeds, the new draws are only in memory, so free some space, or "
                    "save the finished chain elsewhere with chain.save."
                )
            self.is_failing = True
        else:
            self.done, self.is_failing = chain.state["done"].item(), False
        now = time.monotonic()
        # The first save also imports HDF5, so its duration says little about the later saves.
        duration = 0.0 if is_first_save else now - began
        self.next_time = now + max(_LEAST_SECONDS, _RUNNING_PER_SAVING * duration)

    def own_fit(self, fit: Fit) -> Fit:
        """The saved chain's own fit if `fit` is that fit made again, and otherwise `fit`.

        Another processor rounds differently. An earlier release fitted some problems in another
        way, so repeating a script that was written for it goes on with that release's chain.
        """
        if not isinstance(self._saved, Chain) or not _asks_the_same(self._saved.fit, fit):
            return fit
        old = self._saved.fit
        outcomes = ((f.data, f.start, f.model.parameters, f.settings) for f in (old, fit))
        if encoding.alike(*outcomes):
            return with_potential_code(old, fit.start.potential)
        if _was_untuned_by_steps(old) and fit.at_mode and fit.method == "m2m":
            checks.warn(_GIBBS_CONTINUED, checks.ReliabilityWarning)
        elif storage.format_of(self.path) < _FITTED_AS_TODAY and _assumes_the_same(old, fit):
            checks.warn(_EARLIER_FIT_CONTINUED, checks.ReliabilityWarning)
        else:
            return fit
        return with_potential_code(old, fit.start.potential)

    def holds_resampled_draws(self) -> bool:
        """Whether the file has a chain of refits to resampled data, which has to go on as one."""
        saved = self._saved
        return isinstance(saved, Chain) and saved.settings.get("scheme") == "independent"

    def resume(self, wanted: Chain, *, any_seed: bool) -> Chain | None:
        """The saved part of the run `wanted`, or None after starting a new file."""
        saved = self._saved or self._read()  # the file may have appeared since it was first sought
        if saved is None:
            self.write(wanted)  # a folder that cannot be written to fails now, not in an hour
            return None
        if not isinstance(saved, Chain) or not saved.state:
            problem = "is not a chain that can be resumed"
        elif different := _differences(saved, wanted, any_seed):
            problem = f"was made with different {', '.join(different)}"
        else:
            self.done = saved.state["done"].item()
            return saved
        raise ValueError(
            f"The checkpoint {str(self.path)!r} {problem}. The file has not been changed. To "
            "resume a chain, repeat the call that made it. To start a new chain, give checkpoint= "
            "another file name."
        )


def _asks_the_same(old: Fit, new: Fit) -> bool:
    """Whether two fits have the same measurements, parameters and free parameters."""
    names = [(list(fit.start.parameters), list(fit.settings["free"])) for fit in (old, new)]
    if names[0] != names[1]:
        return False
    old_data, new_data = (encoding.digest(encoding.as_formerly(fit.data)) for fit in (old, new))
    geometry = new.model.geometry
    if old_data != new_data and isinstance(geometry, StarLists):
        return geometry.are_same_stars(old.data, new.data)
    return old_data == new_data


def _was_untuned_by_steps(fit: Fit) -> bool:
    """Whether this is release 1.0's default fit, which took steps with nothing tuned."""
    return not fit.at_mode and {"steps", "dt", "eps"} <= set(fit.settings["chosen"])


def _assumes_the_same(old: Fit, new: Fit) -> bool:
    """Whether two fits at a mode share their solver, their fixed values and the user's priors."""

    def assumptions(fit: Fit) -> tuple[Any, ...]:
        settings = fit.settings
        # A list of stars now brings its distance, which was left at 0 unless it was given again.
        held = {k for k, x in old.start.parameters.items() if x or k not in old.start.observer}
        fixed = {k: x for k, x in fit.start.parameters.items() if k in held - {*settings["free"]}}
        stated = {
            k: p for k, p in settings["priors"].items() if k not in settings["automatic_priors"]
        }
        return fit.method, fixed, stated, settings["weight_prior"]

    return old.at_mode and new.at_mode and encoding.alike(assumptions(old), assumptions(new))


def _differences(saved: Chain, wanted: Chain, any_seed: bool) -> list[str]:
    """The names of whatever makes the `saved` chain another run than the one `wanted`."""

    def identity(chain: Chain) -> dict[str, object]:
        fit, options = chain.fit, dict(chain.settings)
        options.pop("divergences", None)  # an outcome, not an option
        options.pop("automatic_length", None)  # any run may go on to any length
        if automatic := options.get("automatic_priors"):  # their scales depend on the rounding
            priors = options["priors"].items()
            options["priors"] = [(k, None if k in automatic else prior) for k, prior in priors]
        if "tuned" in options:
            # The first guess of a tuned width depends on the processor, and no longer matters.
            proposals = options["proposals"].items()
            options["proposals"] = {k: v for k, v in proposals if k not in options["tuned"]}
        if fit.method == "m2m":  # schwarzschild's chains can remake any draw's particles
            options["thin"] = chain.thin
        if any_seed:
            del options["seed"]
        return {"data": fit.data, "fit": (fit.model, fit.start, fit.settings), **options}

    old, new = identity(saved), identity(wanted)
    return [key for key in new if encoding.digest(old.get(key)) != encoding.digest(new[key])]
