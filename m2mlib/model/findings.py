"""Findings: what a reader, a fit or a sampler noticed, each under a code that never changes.

The table of codes in `docs/results.md` gives the cause and the cure of each.
"""

from collections.abc import Iterable
from dataclasses import dataclass

from .. import checks

# The result should not be quoted until these are dealt with. Each is also given as a warning.
SERIOUS = {
    # From the readers
    "doubtful-bins",
    "doubtful-centre",
    "doubtful-peak",
    "doubtful-unit",
    "few-members",
    "inverted-membership",
    "misaligned-rotation",
    "missing-errors",
    "noisy-proper-motions",
    "size-mismatch",
    "spectroscopic-tracers",
    "unconverged-deconvolution",
    "uncorrected-redshift",
    "unnamed-population",
    "unread-errors",
    "unread-membership",
    # From a fit
    "implausible-size",
    "long-time-step",
    "not-converged",
    "oversized-length",
    "poor-fit",
    "prior-bound",
    "prior-conflict",
    "uncovered-orbits",
    "uniform-density",
    "unmatched-populations",
    "unmeasured-mass",
    "unmeasured-parameter",
    "unmodelled-background",
    "unresolved-black-hole",
    "wolf-mismatch",
    # From a sampler
    "biased-chain",
    "short-chain",
    # From an older file
    "earlier-warning",
}
# These deserve a look, so they are given as warnings too. They leave the summary valid.
MINOR = {
    "ambiguous-membership",
    "flattened",
    "imprecise-mass",
    "incomplete-rows",
    "placeholder-moments",
    "rotating",
    "twisted-light",
    "unread-column",
    "unresolved-dispersion",
    "unused-proper-motions",
}
# These are only recorded.
NOTES = {
    "added-errors",
    "assumed-inclination",
    "assumed-profile",
    "at-lowest-value",
    "background",
    "binned-velocities",
    "degenerate-parameters",
    "divergent-j-factor",
    "earlier-note",
    "error-floor",
    "exact-velocities",
    "fixed-black-hole",
    "imperfect-fit",
    "left-out",
    "low-chi2",
    "map-layout",
    "membership",
    "orbit-prior",
    "repeats",
    "sense-of-rotation",
    "starting-weights",
    "system-motion",
    "variable-stars",
}
# Those that are given as a ConvergenceWarning, and that a result's `caveats` leave out.
OF_CONVERGENCE = {"biased-chain", "not-converged", "short-chain", "unconverged-deconvolution"}

# For each code, the codes that would be reporting the same cause better.
_SUPERSEDED_BY = {
    "added-errors": {"imperfect-fit", "poor-fit"},
    "assumed-inclination": {"unmeasured-parameter"},
    "at-lowest-value": {"unresolved-black-hole", "unresolved-dispersion"},
    "degenerate-parameters": {"unresolved-dispersion"},
    "imprecise-mass": {"unresolved-dispersion"},
    "unmeasured-mass": {"unresolved-dispersion"},
    "unmeasured-parameter": {"unresolved-black-hole"},
}


@dataclass(frozen=True)
class Finding:
    """Something that was noticed in reading, fitting or sampling. `Fit.findings` holds these.

    Parameters
    ----------
    code : str
        A short name for the kind of finding, such as "poor-fit". It is the same in every release,
        so a program can test for it. The manual's page on results lists all the codes.
    text : str
        What was found, why it matters and what to do. Its wording may change between releases.
    names : tuple of str, optional
        The rows of the result's summary that the finding is about, if it is about only some.

    Examples
    --------
    >>> data = m2m.datasets.gaia_f_stars()
    >>> fit = m2m.fit(m2m.Model.guess(data, n=500, rng=1), data, free=["zsun", "omega"])
    >>> [(finding.code, finding.serious) for finding in fit.findings]
    [('poor-fit', True)]
    """

    code: str
    text: str
    names: tuple[str, ...] = ()

    @property
    def serious(self) -> bool:
        """Whether the result should not be quoted until the cause has been dealt with."""
        # A code from a later release counts as serious.
        return self.code not in MINOR and self.code not in NOTES

    def __str__(self) -> str:
        kind = "WARNING" if self.serious else "Minor warning" if self.code in MINOR else "Note"
        return f"{kind} [{self.code}]: {self.text}"


def give_warnings(findings: Iterable[Finding]) -> None:
    """Warn of each finding that the user should look at."""
    for finding in findings:
        if finding.code in OF_CONVERGENCE:
            checks.warn(finding.text, checks.ConvergenceWarning)
        elif finding.code not in NOTES:
            checks.warn(finding.text, checks.ReliabilityWarning)


def one_for_each_cause(findings: Iterable[Finding]) -> tuple[Finding, ...]:
    """The findings, without those that another finding about the same quantities supersedes."""
    findings = tuple(findings)

    def supersedes(better: Finding, finding: Finding) -> bool:
        # A finding on the mass may also name the parameters that make up that mass.
        subjects = {"mass"} if "mass" in finding.names else set(finding.names)
        return better.code in _SUPERSEDED_BY.get(finding.code, ()) and subjects <= {*better.names}

    return tuple(each for each in findings if not any(supersedes(x, each) for x in findings))


def not_among(findings: Iterable[Finding], known: Iterable[Finding]) -> list[Finding]:
    """The `findings` whose code and quantities are not those of any finding that is `known`."""
    subjects = {(finding.code, finding.names) for finding in known}
    return [finding for finding in findings if (finding.code, finding.names) not in subjects]
