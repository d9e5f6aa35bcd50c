"""`search_logits` on a CPU: the same walks as in `search`, over rows whose words are all exact already."""

from torch import Tensor

from ..ops._request import Found, Request
from .runtime import address_of
from .search.launcher import Launcher, floats_of
from .search.records import Group


def launch(logits: Tensor, ids: Tensor | None, vocabulary: int, request: Request, *results: Tensor) -> None:
    launcher = Launcher(request, Found._make(results), vocabulary, 0)
    (rows, size) = logits.shape
    sharing = 1 if ids is None else rows // len(ids)
    for first in range(0, rows, launcher.group_rows):
        count = min(launcher.group_rows, rows - first)
        launcher.run(Group(floats_of(logits, first), count, first, size=size, ids=address_of(ids), sharing=sharing))
