"""`model.json`: everything about a saved model but its weights."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path

from jaxsz.data.windows import Windowing
from jaxsz.errors import InputError
from jaxsz.models.network import NetworkSpec
from jaxsz.scoring.alarms import AlarmRule
from jaxsz.scoring.thresholds import Thresholds
from jaxsz.signals.montage import cannot_supply, fitting_leads, missing_leads, substitution
from jaxsz.storage import read_document, write_document
from jaxsz.user_code import is_at_hand, is_import_path

FORMAT = 2
"""Format 2 may name the user's code. Other models keep format 1, which older versions open."""


@dataclass(frozen=True)
class FoldCard:
    """What one fold learnt from."""

    class_counts: list[int]
    """Training windows by class."""
    patients: list[str]
    """Those in training or validation."""
    thresholds: Thresholds | None
    """Chosen on validation data. None for a type model."""
    type_counts: list[int] = field(default_factory=list)
    """Training windows by seizure type, for a detector that tells types."""


@dataclass(frozen=True)
class ModelCard:
    """The network, its preprocessing and post-processing, and where it came from."""

    spec: NetworkSpec
    task: str
    classes: tuple[str, ...]
    labels: str
    """The label map from a corpus's seizure types to `classes`."""
    windowing: Windowing
    reset_windows: int
    rule: AlarmRule
    synthetic: bool
    corpus_kind: str
    """With `split`, for the reader of a model that has been copied without its run."""
    split: str
    folds: tuple[FoldCard, ...]
    types: tuple[str, ...] = ()
    """The seizure types that a detector also tells apart."""
    any_leads: bool = False
    """Whether it reads the leads that a recording has, and gives each a score."""

    def batch_shape(self, batch_size: int) -> tuple[int, int, int]:
        """Of what a stream passes to the network: windows, leads and samples."""
        return batch_size, len(self.spec.leads), self.windowing.step_samples

    def leads_for(self, channels: Sequence[str]) -> tuple[str, ...]:
        """The leads that the model reads from these channels."""
        if self.any_leads:
            return fitting_leads(channels, self.spec.leads)
        if missing := missing_leads(channels, self.spec.leads):
            raise InputError(
                f"{cannot_supply(missing)} Model {self.spec.name!r} is tied to its leads. Train it "
                "on leads that these channels have, or train configs/causal.py, which takes any."
            )
        return self.spec.leads

    def lead_warnings(self, leads: Sequence[str]) -> tuple[str, ...]:
        """If `leads_for` gave other leads than the model's own, or fewer."""
        lacking = [lead for lead in self.spec.leads if lead not in leads]
        fewer = f"{cannot_supply(lacking)} It reads the other {len(leads)}."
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
        write_document(path, FORMAT if is_import_path(self.spec.name) else 1, asdict(self))

    @classmethod
    def read(cls, path: Path) -> "ModelCard":
        fields = read_document(path, FORMAT)
        del fields["format"]
        try:
            spec = fields["spec"]
            fields["spec"] = NetworkSpec(**spec | {"leads": tuple(spec["leads"])})
            fields["classes"], fields["types"] = tuple(fields["classes"]), tuple(fields["types"])
            fields["windowing"] = Windowing(**fields["windowing"])
            fields["rule"] = AlarmRule(**fields["rule"])
            for fold in fields["folds"]:
                fold["thresholds"] = fold["thresholds"] and Thresholds(**fold["thresholds"])
            fields["folds"] = tuple(FoldCard(**fold) for fold in fields["folds"])
            return cls(**fields)
        except (KeyError, TypeError) as error:
            raise InputError(f"{path} is damaged ({error!r}). Restore it from a copy.") from None
