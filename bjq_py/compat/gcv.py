"""``gcv_enet``, as R's users call it."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np

from bjq_py.compat.interface import bujar

# The grid of R's gcv.enet.
_RIDGE_PENALTIES = (0, 0.001, 0.01, 0.1, 1, 10)
_FRACTIONS = np.arange(0.01, 1, 0.05).round(2).tolist()


class EnetChoice(NamedTuple):
    """The arguments ``lamb`` and ``s`` of ``bujar``, and what ``s`` means."""

    lambda_: float
    s: float
    mode: str = "fraction"


def gcv_enet(x: Any, y: Any, cens: Any) -> EnetChoice:
    """Tune ``bujar``'s elastic net by generalised cross-validation, as R's ``gcv.enet`` does.

    Of six ridge penalties and twenty fractions, it takes the pair with the least ``mse_tr``.

    Parameters
    ----------
    x, y, cens
        As for ``bujar``, which takes them in another order.

    Returns
    -------
    named tuple of ``lambda_``, ``s`` and ``mode``

    Examples
    --------
    >>> import numpy as np
    >>> from bjq_py import datasets
    >>> from bjq_py.compat import bujar, gcv_enet
    >>> arm = datasets.load_actg175().query("arms == 1")
    >>> data = {"y": np.log(arm["days"]), "cens": arm["cens"], "x": arm[["age", "karnof", "cd40"]]}
    >>> best = gcv_enet(**data)
    >>> fit = bujar(**data, learner="enet", lamb=best.lambda_, s=best.s)
    """

    def score(choice: EnetChoice) -> Any:
        fit = bujar(
            y, cens, x, learner="enet", lamb=choice.lambda_, s=choice.s, max_cycle=1, tol=1e-8
        )
        return fit.mse_tr

    return min((EnetChoice(*pair) for pair in product(_RIDGE_PENALTIES, _FRACTIONS)), key=score)
