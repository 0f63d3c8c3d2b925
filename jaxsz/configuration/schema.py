"""Every config key with its default. A config file starts from these and states what differs."""

import functools
from collections.abc import Iterable
from typing import Any

from ml_collections import ConfigDict, FieldReference

from jaxsz.configuration.choices import as_packaged
from jaxsz.configuration.overrides import flatten


def base_config() -> ConfigDict:
    """The keys that every experiment has. Their comments make up docs/config.md."""
    config = ConfigDict()
    # "type" tells the types of seizures apart, and "detection" tells seizures from background.
    config.task = "type"
    # Decides the folds, the initial weights, the batches and every other random draw.
    config.seed = 0

    config.data = data = ConfigDict()
    # A corpus folder, or a list of them. If it is empty, the run uses the synthetic corpus and the
    # `demo` settings.
    data.root = FieldReference("", field_type=object)
    # The patients to use, by name or by a pattern such as "chb0*". Empty means all.
    data.patients = ()
    data.without_patients = ()  # The patients to leave out, in the same form.
    # A folder of further recordings, without labels, to pre-train on. See docs/pretraining.md.
    data.unlabelled = ""
    data.montage = "referential19"  # A montage's name, or a list of leads. See docs/signals.md.
    data.rate_hz = 250.0  # The rate that every recording is resampled to.
    data.window_s = 1.0  # The length of the signal that the model reads at once.
    data.shift_s = 1.0  # The time from the start of one window to the start of the next.
    # How much seizure makes a detector's window ictal. Lee et al.'s "code" asks for max(shift / 2,
    # window / 4), their "paper" for more than the shift, and "any" for one sample.
    data.ictal_rule = "code"
    # For types: use one clip of each seizure instead of all the windows inside it. The clip starts
    # 2 s before the onset, and is cut at the offset.
    data.one_clip = False
    data.labels = "corpus"  # How seizure types map to classes. See docs/data.md.
    data.table = ""  # For your own data: the CSV, TSV or .xlsx file that lists the seizures.
    data.columns = ""  # What the columns of that table hold, as in "Begin=onset:ms,notes=ignore".
    # For your own data: the text of the EDF+ annotations that mark a seizure.
    data.seizure_text = ""
    data.marks = ""  # What the texts of notes and BIDS rows mean, as in "GTC=seizure,Push*=ignore".
    # What a BIDS run without an events file is: "seizure-free" or "unlabelled". If it is empty, a
    # corpus with such runs is refused.
    data.missing_events = ""
    data.reader = ""  # The `Reader` of your own kind of corpus, as "package.module:Class".
    data.strict = False  # Stop at a recording that cannot be used, instead of skipping it.
    # The folder of the signal cache. By default it is below "$JAXSZ_CACHE" or "~/.cache/jaxsz".
    data.cache = ""

    config.cv = cv = ConfigDict()
    # What is held out for testing: "patient", "seizure", "window", "official", "chronological" or
    # "none". See docs/training.md.
    cv.split = "patient"
    cv.folds = 3  # The number of folds in the cross-validation.
    cv.repeats = 1  # How often the cross-validation is repeated, with new folds and seeds.
    # The share of each fold's training part that is held out for validation. With 0, a fold trains
    # on all of it for the whole schedule, and keeps its last weights.
    cv.validation_share = 0.25
    # For the "chronological" split: the share of a patient's recordings with seizures that is
    # tested on. They are the latest.
    cv.test_share = 0.5
    # Spread each corpus's patients with and without seizures over all the parts.
    cv.stratify = False
    # Deal the folds by the annotations alone, so that they are the same for any windows and leads.
    cv.from_annotations = False
    cv.load_split = ""  # A run folder, or its "split.json", whose folds to use.

    config.model = ConfigDict()
    # A built-in model, or your own as "package.module:Class". Further `model.*` and `features.*`
    # keys belong to that model.
    config.model.name = ""
    config.features = ConfigDict()

    config.train = train = ConfigDict()
    # The names of the stages to run, in order. The last one gives the saved model.
    train.stages = ()
    # A run, or "starter", whose weights to start from. See docs/fine-tuning.md.
    train.init_from = ""
    # Keep the encoder as `init_from` gives it, and train only the rest.
    train.freeze_encoder = False
    train.max_steps = 0  # The most updates that any stage takes. 0 sets no limit.
    train.data_share = 1.0  # The share of each class's training windows that a fold uses.
    train.batch_size = 32  # The windows in one update of one fold, on all devices together.
    # The precision of the matrix products: "default", "float32" or "bfloat16". See
    # docs/precision.md.
    train.precision = "default"
    # On a GPU, compute the same bits in every run and after a resume, at some cost in speed. A CPU
    # always does.
    train.repeatable = False
    # Above 0, a batch holds slices of this length, whose windows come in order and pass on a
    # recurrent state. With 0 the windows are shuffled.
    train.slice_s = 0.0
    # Any of "classes", "patients" and "corpora". Each member of those is then drawn equally often.
    # See docs/rare-seizures.md.
    train.balance = ()
    # The share of a detector's batch that is ictal, when the classes are balanced.
    train.seizure_share = 0.5
    # The share of a balanced batch's background that comes from the hardest windows found so far.
    train.hard_share = 0.0
    # How many background windows each validation scores to find the hard ones.
    train.mining_windows = 16_384
    # For a network that scores every sample: the proportions in a batch of windows with an onset or
    # offset, wholly ictal windows, and background.
    train.window_kinds = (1.0, 0.7, 2.0)
    train.class_weights = True  # Weigh each window's loss by the inverse share of its class.
    # Keep the weights with the least validation "loss", or with the best "score".
    train.select_by = "loss"
    # Fit a temperature and a bias for each class to the validation windows.
    train.calibrate = False
    train.validations_per_epoch = 1  # How often each epoch is interrupted for a validation.
    # The most windows of each class that a validation scores during training. 0 means all.
    train.max_validation_windows = 20_000
    # How many folds train at the same time, under one `vmap`. With 0, a run takes as many as fit
    # and pay on the hardware that it begins on, which is 1 on a CPU.
    train.folds_at_once = 5
    # How many groups of devices those folds are divided among. 0 lets jaxsz choose.
    train.mesh_folds = 0
    # How many updates the devices run before they return to Python. 0 lets jaxsz choose.
    train.updates_per_call = 0
    train.device_data_gb = 8.0  # For a small network, signals up to this size stay on each device.
    # The most memory that a run may use to keep a frozen encoder's outputs.
    train.frozen_cache_gb = 4.0
    # If false, a k-NN run saves disk: it keeps its scores, but no model that can be loaded.
    train.store_points = True
    train.checkpoint_every_s = 60.0  # The time between two checkpoints.

    config.loss = ConfigDict()
    # "cross_entropy", or your own as "package.module:function". The keyword arguments of any
    # function of yours become keys. See docs/your-method.md.
    config.loss.name = "cross_entropy"

    config.augment = augment = ConfigDict()
    # Your own augmentation, as "package.module:function". It runs after the others.
    augment.name = ""
    augment.gain_db = 0.0  # The most that all leads are made louder or softer.
    # The same as a factor. With 0.2, the factor is drawn evenly from 0.8 to 1.2.
    augment.gain = 0.0
    augment.tilt_db = 0.0  # The most that the spectrum is tilted about 10 Hz, per decade.
    # The chance of swapping left and right. The montage must be the same on both sides.
    augment.mirror = 0.0
    # The chance of putting the leads in a random order. It helps a network that treats leads as
    # channels to detect seizures in new patients.
    augment.lead_shuffle = 0.0
    augment.lead_dropout = 0.0  # Each lead's chance of being set to zero.
    # The most that the signal is moved, either way. Its reflection fills the end.
    augment.time_shift_s = 0.0
    augment.noise_uv = 0.0  # The largest standard deviation of added white noise.
    augment.hum_uv = 0.0  # The largest amplitude, in each lead, of an added hum of 50 or 60 Hz.
    # The largest amplitude of a waxing and waning rhythm of 8 to 12.5 Hz, which is added to a third
    # of the windows.
    augment.alpha_uv = 0.0
    # The chance of adding each of ten synthetic rhythms and artefacts, which depend on the window's
    # class. See docs/causal.md.
    augment.patterns = 0.0

    config.optimizer = optimizer = ConfigDict()
    # "adam", "adamw", "radam", or your own as "package.module:function". "adamw" and "radam" bring
    # the keys of their Optax functions, such as `weight_decay`.
    optimizer.name = "adam"
    optimizer.learning_rate = 1e-4  # The rate that the schedule starts from.
    # "constant" keeps the rate. "steps" takes a tenth from half-way and a hundredth from three
    # quarters. "cosine" falls to 0 along half a cosine. "warmup_cosine" first rises to √batch_size
    # times the rate, over 5 % of the updates. Your own "package.module:function" takes its
    # arguments from `schedule.*`.
    optimizer.schedule = "constant"
    optimizer.clip_norm = 0.0  # The largest global norm of the gradient. 0 turns clipping off.
    optimizer.l2 = 0.0  # The weights times this factor are added to the gradient, after clipping.
    config.schedule = ConfigDict()

    config.detection = detection = ConfigDict()
    # A recurrent state restarts after so many windows. With 0 it never does, and with -1 it
    # restarts as often as in training.
    detection.reset_windows = -1
    # For a network that scores every sample: the longest stretch that gets one mean score.
    detection.frame_s = 0.25
    detection.smooth_s = 0.0  # Each score is replaced by the mean over so many seconds before it.
    # Fit the whole alarm rule, for each fold and for their mean. If false, each fold fits one
    # threshold, and the folds together use the mean of those. See docs/alarms.md.
    detection.fit_rule = True
    # The rate that the rule is fitted for. With 0 it is fitted for the best event F1.
    detection.false_alarms_per_day = 0.0
    detection.threshold = -1.0  # The score at which an alarm starts. With -1 it is fitted.
    detection.end_threshold = -1.0  # The score below which an alarm ends. With -1 it is fitted.
    # Events that are at most this far apart are joined. With -1 it is fitted.
    detection.merge_s = -1.0
    # Events that are shorter than this are dropped. With -1 it is fitted.
    detection.min_duration_s = -1.0
    detection.authors_variants = False  # Also score the events as Lee et al.'s code does.

    config.distill = distill = ConfigDict()
    distill.teacher = ""  # A saved run to take a stage's teacher from, instead of training it.
    # The weight of the teacher's cross-entropy. Above 0, the teacher trains beside its student.
    distill.alpha = 0.0
    distill.beta = 0.5  # The weight of the student's cross-entropy.
    distill.gamma = 0.5  # The weight of the divergence between the teacher and the student.
    distill.temperature = 4.0  # Both networks' logits are divided by it before they are compared.

    config.report = ConfigDict()
    # Add to the report a t-SNE plot of the first fold's held-out windows.
    config.report.embedding = False
    config.report.metrics = ()  # Your own metrics, each as "package.module:function".

    config.stages = ConfigDict()
    config.demo = ()  # Settings, each as "key=value", that apply only to the synthetic corpus.
    return as_packaged(config)


def usual_settings(stages: Iterable[str] = ()) -> dict[str, Any]:
    """By dotted key, the values of `base_config`, and of a `stage` under each of these names."""
    return _base_settings() | flatten({"stages": dict.fromkeys(stages, stage())})


@functools.cache
def _base_settings() -> dict[str, Any]:
    return flatten(base_config())


def pretraining_stages(config: ConfigDict) -> list[str]:
    """The stages in `train.stages` that pre-train without labels."""
    return [name for name in config.train.stages if config.stages[name].kind == "pretrain"]


def only_pretrains(config: ConfigDict) -> bool:
    """Whether the run ends with pre-training, and so reads `data.root` as unlabelled."""
    return any(name in pretraining_stages(config) for name in config.train.stages[-1:])


def stage(
    *,
    epochs: float = 1,
    updates: int = 0,
    min_updates: int = 0,
    max_updates: int = 0,
    validations: int = 0,
    patience: float = 0,
    network: str = "",
    start_from: tuple[str, ...] = (),
    freeze: bool = False,
    learning_rate_scale: float = 1,
    teacher: str = "",
    compare: str = "",
    kind: str = "supervised",
) -> ConfigDict:
    """One stage of training.

    Args:
        epochs: The most passes over the training windows.
        updates: Above 0, the stage takes exactly so many updates, whatever the size of the data.
        min_updates: The fewest updates that `epochs` may come to. 0 sets no limit.
        max_updates: The most updates that `epochs` may come to. 0 sets no limit. With any of these
            three keys, an epoch means the stage's length divided by `epochs`.
        validations: The number of evenly spaced validations. With 0,
            `train.validations_per_epoch` decides.
        patience: Stop after so many epochs without a new best. With 0 the stage never stops early.
        network: The network that the stage trains. Empty means `model.name`.
        start_from: Weights to copy in: "STAGE" for all of an earlier stage's best weights, or
            "STAGE.PART" for one module's. The rest are initialised afresh. Of a stage that
            pre-trains, only those are copied that this stage's network has too.
        freeze: Keep the encoder fixed and in inference mode.
        learning_rate_scale: Multiplies `optimizer.learning_rate`.
        teacher: The network to distil, as the last stage that trained it left it.
        compare: A name under which the results also give this stage's test scores.
        kind: "supervised" learns from the labels. "pretrain" learns from the signal alone, by the
            task that the network offers for that.
    """
    return ConfigDict(
        {
            "epochs": float(epochs),
            "updates": updates,
            "min_updates": min_updates,
            "max_updates": max_updates,
            "validations": validations,
            "patience": float(patience),
            "network": network,
            "start_from": start_from,
            "freeze": freeze,
            "learning_rate_scale": float(learning_rate_scale),
            "teacher": teacher,
            "compare": compare,
            "kind": kind,
        }
    )
