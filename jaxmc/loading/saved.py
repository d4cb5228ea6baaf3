"""A result from the contents of a saved one."""

from typing import Any

from jaxmc.probes.draws import Findings
from jaxmc.results import assembly
from jaxmc.results.result import Result
from jaxmc.sampling.recording import Recording


def of_contents(contents: dict[str, Any]) -> Result:
    """`contents` are as `saving.read` returns them."""
    recording = Recording(
        keeps_position="draws" in contents, keeps_statistics=contents["keeps_statistics"]
    )
    kept = contents["position"], contents.get("draws"), contents["count"], contents["known"]
    result = assembly.without_kernel(recording, *kept, **contents["fields"])
    modes = [assembly.with_share(of_contents(x), share) for share, x in contents.get("modes", ())]
    result = assembly.with_modes(result, modes, is_aligned=False)
    return assembly.with_findings(result, Findings(contents["warnings"], contents["notes"]))
