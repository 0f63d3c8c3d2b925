"""The classical models of Roy et al. (2020), by the name that `model.name` uses."""

from jaxsz.errors import InputError, unknown
from jaxsz.models.classical.adaboost import ADABOOST
from jaxsz.models.classical.boosted_trees import XGBOOST, import_xgboost
from jaxsz.models.classical.estimator import Estimator
from jaxsz.models.classical.features import feature_count
from jaxsz.models.classical.knn import KNN
from jaxsz.models.classical.sgd import SGD
from jaxsz.models.spec import NetworkSpec

CLASSICAL: dict[str, Estimator] = {"knn": KNN, "sgd": SGD, "xgboost": XGBOOST, "adaboost": ADABOOST}


def check_classical(spec: NetworkSpec) -> None:
    """Raises `InputError` for options or features that cannot work, or for a missing package."""
    if spec.name not in CLASSICAL:
        raise unknown("classical model", spec.name, CLASSICAL)
    wanted = CLASSICAL[spec.name].options
    if set(spec.options) != set(wanted):
        raise InputError(
            f"The model {spec.name!r} takes the options {', '.join(wanted)}, not "
            f"{', '.join(spec.options) or 'none'}. Start from configs/baseline.py:{spec.name}."
        )
    for name, least in wanted.items():
        value, whole = spec.options[name], isinstance(least, int)
        if not (isinstance(value, int if whole else int | float) and least <= value < 2**31):
            kind = "a whole number" if whole else "a number"
            raise InputError(f"model.{name} must be {kind} from {least:g} to 2^31, not {value!r}.")
    feature_count(spec)
    if spec.name == "xgboost":
        import_xgboost()
