"""`model.json`: everything about a saved model but its weights."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Any

from jaxsz import migrations
from jaxsz.data.grids import Grid, stored_grid
from jaxsz.errors import InputError
from jaxsz.models.spec import NetworkSpec
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.thresholds import Thresholds, mean_thresholds
from jaxsz.signals.montage import cannot_supply, fitting_leads, missing_leads, substitution
from jaxsz.storage import read_document, write_document
from jaxsz.user_code import is_at_hand, is_import_path

FORMAT = 4


@dataclass(frozen=True)
class FoldCard:
    """What one fold learnt from."""

    class_counts: list[int]
    """Training windows by class."""
    patients: list[str]
    """The patients in its training or validation data."""
    thresholds: Thresholds | None
    """The thresholds chosen on the fold's validation data. None for a type model."""
    type_counts: list[int] = field(default_factory=list)
    """Training windows by seizure type, for a detector that tells types."""
    fingerprints: list[str] = field(default_factory=list)
    """Of the content of the recordings in its training or validation data."""


@dataclass(frozen=True)
class ModelCard:
    """The network, its preprocessing and post-processing, and where it came from."""

    spec: NetworkSpec
    task: str
    classes: tuple[str, ...]
    labels: str
    """The label map from a corpus's seizure types to `classes`."""
    windowing: Grid
    reset_windows: int
    rule: AlarmRule
    """The alarm rule for the folds' mean score, including its fitted parts."""
    synthetic: bool
    corpus_kind: str
    """This and `split` describe the training to someone who has the model without its run."""
    split: str
    folds: tuple[FoldCard, ...]
    types: tuple[str, ...] = ()
    """The seizure types that a detector also tells apart."""
    any_leads: bool = False
    """Whether it reads the leads that a recording has, and gives each a score."""
    thresholds: Thresholds | None = None
    """Thresholds fitted to the folds' mean score. If None, the folds' own thresholds are
    averaged."""
    adaptations: tuple[dict[str, Any], ...] = ()
    """What each use of `jaxsz adapt` refitted the alarm rule on, the latest last."""
    notice: str = ""
    """What every user of the model must be told, such as its limits and whose data it learnt."""

    @property
    def detects(self) -> bool:
        """Whether it tells seizures from background, and not only their types apart."""
        return self.task == "detection"

    @property
    def joint_thresholds(self) -> Thresholds | None:
        """The thresholds for the mean score of the folds. None for a type model."""
        chosen = [fold.thresholds for fold in self.folds if fold.thresholds]
        return self.thresholds or (mean_thresholds(chosen) if chosen else None)

    def with_thresholds(self, thresholds: Thresholds) -> "ModelCard":
        """A copy with these thresholds for the mean of its folds, and the matching alarm rule."""
        configured = self.thresholds.margin_rule(self.rule) if self.thresholds else self.rule
        return replace(self, thresholds=thresholds, rule=thresholds.alarm_rule(configured))

    def of_fold(self, number: int) -> "ModelCard":
        """The card of one fold alone, with that fold's own alarm rule."""
        fold = self.folds[number]
        if len(self.folds) > 1 and self.thresholds and fold.thresholds:
            return replace(self.with_thresholds(fold.thresholds), folds=(fold,), adaptations=())
        return replace(self, folds=(fold,))

    def leads_for(self, channels: Sequence[str]) -> tuple[str, ...]:
        """The leads that the model reads from these channels."""
        if self.any_leads:
            return fitting_leads(channels, self.spec.leads)
        if missing := missing_leads(channels, self.spec.leads):
            raise InputError(
                f"{cannot_supply(missing, channels)} Model {self.spec.name!r} is tied to its "
                "leads. Train it on leads that these channels have, or train "
                "configs/causal.py, which takes any."
            )
        return self.spec.leads

    def lead_warnings(self, leads: Sequence[str]) -> tuple[str, ...]:
        """A warning if `leads` are not all the model's own leads, and otherwise nothing."""
        lacking = [lead for lead in self.spec.leads if lead not in leads]
        fewer = f"{cannot_supply(lacking)} The model reads the other {len(leads)}."
        return substitution(leads, self.spec.leads) or ((fewer,) if lacking else ())

    def refuse_code(self, run: str | Path, remedy: str) -> None:
        """Raises if building the network would import code. `remedy` says how to allow that."""
        name = self.spec.name
        if is_import_path(name) and not is_at_hand(name):
            raise InputError(
                f"The model in {run} is {name!r}. Opening it would import the module "
                f"{name.partition(':')[0]!r} and run its code. If you trust both, {remedy}."
            )

    def write(self, path: Path) -> None:
        write_document(path, FORMAT, asdict(self))

    @classmethod
    def read(cls, path: Path) -> "ModelCard":
        fields = read_document(path, FORMAT)
        del fields["format"]
        try:
            fields = migrations.model_card(fields)
            spec = fields["spec"]
            fields["spec"] = NetworkSpec(**spec | {"leads": tuple(spec["leads"])})
            fields["classes"], fields["types"] = tuple(fields["classes"]), tuple(fields["types"])
            fields["windowing"] = stored_grid(fields["windowing"])
            fields["rule"] = AlarmRule(**fields["rule"])
            fields["adaptations"] = tuple(fields["adaptations"])
            for owner in (fields, *fields["folds"]):
                if owner["thresholds"]:
                    owner["thresholds"] = Thresholds(**owner["thresholds"])
            fields["folds"] = tuple(FoldCard(**fold) for fold in fields["folds"])
            return cls(**fields)
        except (KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error!r}). Restore it from a copy.") from None
