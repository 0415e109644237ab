"""A checkpoint: the file from which a stopped chain goes on."""

import os
import time
from pathlib import Path

from ..results import encoding, storage
from ..results.chain import Chain
from ..results.fit import Fit
from ..results.loading import revived

_LEAST_SECONDS = 2.0


class Checkpoint:
    """Saves a growing chain, but never so often that saving takes over a twentieth of the time."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        self.path, self.next_time, self.done = Path(path).expanduser(), 0.0, -1.0

    @property
    def due(self) -> bool:
        return time.monotonic() >= self.next_time

    def write(self, chain: Chain) -> None:
        """Save `chain`, unless the file is already as far along."""
        if chain.state["done"].item() > self.done:
            began = time.monotonic()
            chain.save(self.path)
            self.done, now = chain.state["done"].item(), time.monotonic()
            self.next_time = now + max(_LEAST_SECONDS, 20 * (now - began))

    def twin_of(self, fit: Fit) -> Fit | None:
        """The saved chain's own fit, if `fit` is that one made again.

        Another processor or release rounds differently. And release 1.0's default fit took steps
        with nothing tuned, so repeating such a script resumes its Gibbs chain.
        """
        saved = storage.read(self.path) if self.path.exists() else None
        if not isinstance(saved, Chain):
            return None
        old, new = (
            (f.data, list(f.start.parameters), list(f.settings["free"])) for f in (saved.fit, fit)
        )
        untuned = not saved.fit.at_mode and {"steps", "dt", "eps"} <= set(
            saved.fit.settings["chosen"]
        )
        repeated = encoding.alike(
            *((f.start, f.model.parameters, f.settings) for f in (saved.fit, fit))
        )
        if encoding.digest(old) == encoding.digest(new) and (
            repeated or (untuned and fit.at_mode and fit.method == "m2m")
        ):
            return revived(saved.fit, fit.start.potential)
        return None

    def resume(self, wanted: Chain, *, any_seed: bool) -> Chain | None:
        """The saved part of the run `wanted`, or None after starting a new file."""
        if not self.path.exists():
            self.write(wanted)  # a folder that cannot be written to fails now, not in an hour
            return None
        saved = storage.read(self.path)
        if not isinstance(saved, Chain) or not saved.state:
            problem = "is not a chain that can be resumed"
        elif different := _differences(saved, wanted, any_seed):
            problem = f"was made with different {', '.join(different)}"
        else:
            self.done = saved.state["done"].item()
            return saved
        raise ValueError(
            f"The checkpoint {str(self.path)!r} {problem}. It is untouched. Repeat the call that "
            "made it, or choose another file."
        )


def _differences(saved: Chain, wanted: Chain, any_seed: bool) -> list[str]:
    def identity(chain: Chain) -> dict[str, object]:
        fit, options = chain.fit, dict(chain.settings)
        options.pop("divergences", None)  # an outcome, not an option
        options.pop("automatic_length", None)  # any run may go on to any length
        automatic = options.get("automatic_priors", ())  # their scales depend on the rounding
        options["priors"] = (
            [(k, k in automatic or p) for k, p in options["priors"].items()]
            if automatic
            else options["priors"]
        )
        if "tuned" in options:
            # The first guess of a tuned width depends on the processor, and no longer matters.
            proposals = options["proposals"].items()
            options["proposals"] = {k: v for k, v in proposals if k not in options["tuned"]}
        if fit.method == "m2m":  # the other solver can remake the particles of any draw
            options["thin"] = chain.thin
        options |= {"seed": 0} if any_seed else {}
        return {"data": fit.data, "fit": (fit.model, fit.start, fit.settings), **options}

    old, new = identity(saved), identity(wanted)
    return [key for key in new if encoding.digest(old.get(key)) != encoding.digest(new[key])]
