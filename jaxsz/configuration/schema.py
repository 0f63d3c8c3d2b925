"""Every config key with its default. A config file starts from these and states what differs."""

from ml_collections import ConfigDict, FieldReference

from jaxsz.configuration.defaults import mark_defaults
from jaxsz.configuration.overrides import flatten


def base_config() -> ConfigDict:
    """The keys that every experiment has."""
    config = ConfigDict()
    config.task = "type"  # or "detection"
    config.seed = 0

    config.data = data = ConfigDict()
    # A corpus folder, or a list of them. Empty: the synthetic corpus, with the `demo` settings.
    data.root = FieldReference("", field_type=object)
    data.patients = ()  # Use only these, by name or by a pattern such as "chb0*". Empty: all.
    data.without_patients = ()  # Leave these out.
    data.montage = "referential19"  # A name, or a comma-separated list of leads.
    data.rate_hz = 250.0
    data.window_s = 1.0
    data.shift_s = 1.0
    # A detector's window is ictal by Lee et al.'s "code", from max(shift / 2, window / 4) of
    # seizure, or by their "paper", with more seizure than the shift. Or with "any" seizure.
    data.ictal_rule = "code"
    # For types: one clip of each seizure, from 2 s before its onset and cut at its end, in place of
    # all the windows inside it.
    data.one_clip = False
    data.labels = "corpus"  # How seizure types map to classes.
    data.table = ""  # Your own data: the CSV, TSV or .xlsx file that lists the seizures.
    data.columns = ""  # Your own data: what its columns hold, as in "Begin=onset:ms,notes=ignore".
    data.seizure_text = ""  # Your own data: the EDF+ annotation text that marks a seizure.
    data.marks = ""  # What texts of notes and BIDS rows mean, as in "GTC=seizure,Push*=ignore".
    data.reader = ""  # Your own kind of corpus: "package.module:Class", a `Reader`.
    data.strict = False  # Stop at a recording that cannot be used, instead of skipping it.
    data.cache = ""  # The signal cache's folder. Empty: below $JAXSZ_CACHE or ~/.cache/jaxsz.

    config.cv = cv = ConfigDict()
    cv.split = "patient"  # or "seizure", "window", "official", "chronological", "none"
    cv.folds = 3
    cv.repeats = 1
    # Of each fold's training part. 0: train on all of it for the whole schedule, and keep the last
    # weights.
    cv.validation_share = 0.25
    cv.test_share = 0.5  # For "chronological": the latest of a patient's recordings with seizures.
    cv.stratify = False  # Give each part every corpus's patients with and without seizures.
    # Deal the folds by the annotations alone, so that they are the same for any windows and leads.
    cv.from_annotations = False
    cv.load_split = ""  # A run folder, or its split.json, whose folds to use.

    config.model = ConfigDict({"name": ""})  # Further keys are the network's own options.
    config.features = ConfigDict()

    config.train = train = ConfigDict()
    train.stages = ()  # Names in `stages`, in the order they run. The last is the saved model.
    train.init_from = ""  # A run, or "starter", whose weights to start from: docs/fine-tuning.md
    train.freeze_encoder = False  # Keep the encoder as `init_from` gives it, and train the rest.
    train.max_steps = 0  # A cap on the updates of each stage. 0: none.
    train.data_share = 1.0  # Of each fold's training windows, class by class.
    train.batch_size = 32
    train.precision = "default"  # or "float32" or "bfloat16": see docs/precision.md
    train.slice_s = 0.0  # 0: shuffled windows. Otherwise slices of consecutive windows.
    # Any of "classes", "patients" and "corpora", to draw each equally: see docs/rare-seizures.md
    train.balance = ()
    train.seizure_share = 0.5  # Of a detector's batch, when the classes are balanced.
    train.hard_share = 0.0  # Of a balanced batch's background, drawn from the hardest found so far.
    train.mining_windows = 16_384  # The training background that a validation scores to find it.
    # For a network that scores every sample: how its batches divide among windows that hold an
    # onset or offset, wholly ictal ones, and background.
    train.window_kinds = (1.0, 0.7, 2.0)
    train.class_weights = True  # Weigh each window's loss by the inverse share of its class.
    train.select_by = "loss"  # The best epoch has the least validation "loss" or best "score".
    train.calibrate = False  # Fit a temperature and class biases to the validation windows.
    train.validations_per_epoch = 1
    train.max_validation_windows = 20_000  # Of each class, while training. 0: all.
    train.folds_at_once = 5  # How many folds share one `vmap`.
    train.mesh_folds = 0  # The groups of devices that a stack's folds are divided among. 0: choose.
    train.updates_per_call = 0  # How many updates the devices run in one go. 0: choose.
    train.device_data_gb = 8.0  # A small network's signals stay on each device up to this size.
    train.frozen_cache_gb = 4.0  # The most memory, in each run, for a frozen encoder's outputs.
    train.store_points = True  # False: a k-NN run keeps its scores, but no model that loads.
    train.checkpoint_every_s = 60.0

    # Each `name` below may also be "package.module:function". Its keyword arguments become keys.
    config.loss = ConfigDict({"name": "cross_entropy"})

    config.augment = augment = ConfigDict()  # Drawn for each training window, or each slice.
    augment.name = ""  # Your own augmentation, which follows the others.
    augment.gain_db = 0.0  # The most that all leads are made louder or softer.
    augment.gain = 0.0  # The same as a factor: 0.2 draws it evenly from 0.8 to 1.2.
    augment.tilt_db = 0.0  # The most that the spectrum is tilted about 10 Hz, per decade.
    augment.mirror = 0.0  # The chance of swapping left and right.
    augment.lead_shuffle = 0.0  # The chance of putting the leads in a random order.
    augment.lead_dropout = 0.0  # Each lead's chance of being zeroed.
    augment.time_shift_s = 0.0  # The most that the signal is moved, either way.
    augment.noise_uv = 0.0  # The largest standard deviation of added white noise.
    augment.hum_uv = 0.0  # The largest amplitude, in each lead, of added 50 or 60 Hz hum.
    augment.alpha_uv = 0.0  # The same for an alpha rhythm, added to a third of the windows.
    augment.patterns = 0.0  # The chance of adding each of ten synthetic rhythms and artefacts.

    config.optimizer = optimizer = ConfigDict()
    optimizer.name = "adam"  # or "adamw" or "radam", with Optax's keys, such as `weight_decay`
    optimizer.learning_rate = 1e-4
    # Or "steps": a tenth from half-way, and a hundredth from three quarters. Or "warmup_cosine":
    # up to √batch_size times the rate over the first 5 %, and then down to 0. Or "cosine":
    # half a cosine from the rate down to 0.
    optimizer.schedule = "constant"
    optimizer.clip_norm = 0.0  # 0: no clipping.
    optimizer.l2 = 0.0  # Added to the gradient after clipping.
    config.schedule = ConfigDict()  # The keyword arguments of your own `optimizer.schedule`.

    config.detection = detection = ConfigDict()
    # A recurrent state restarts after so many windows. 0: never. -1: as in training.
    detection.reset_windows = -1
    # For a network that scores every sample: the longest stretch that gets one mean score.
    detection.frame_s = 0.25
    detection.smooth_s = 0.0  # Causal moving mean of the scores.
    # Fit the whole alarm rule, for each fold and for their mean: see docs/alarms.md. False: each
    # fold fits one threshold, and the mean of folds takes the mean of those.
    detection.fit_rule = True
    detection.false_alarms_per_day = 0.0  # The rule's target. 0: the best event F1.
    # Each of the next four is fitted if it is -1, and otherwise held fixed.
    detection.threshold = -1.0  # An alarm starts at this score,
    detection.end_threshold = -1.0  # and ends below this one.
    detection.merge_s = -1.0  # Events this close are joined.
    detection.min_duration_s = -1.0  # Shorter events are dropped.
    detection.authors_variants = False  # Also score events as Lee et al.'s code does.

    config.distill = distill = ConfigDict()  # For a stage that has a teacher.
    distill.teacher = ""  # A saved run to take it from, instead of training it.
    distill.alpha = 0.0  # Weight of the teacher's cross-entropy. Above 0 the teacher trains too.
    distill.beta = 0.5  # Weight of the student's cross-entropy.
    distill.gamma = 0.5  # Weight of the divergence between them.
    distill.temperature = 4.0

    config.report = ConfigDict({"embedding": False})  # A t-SNE plot of held-out windows.
    config.report.metrics = ()  # Your own metrics, each as "package.module:function".

    config.stages = ConfigDict()
    config.demo = ()  # "key=value" settings that apply only to the synthetic corpus.
    mark_defaults(config, "")
    return config


def add_missing_keys(config: ConfigDict) -> None:
    """Gives the defaults to a config that lists the keys itself, and so lacks those added since."""

    def fill(section: ConfigDict, defaults: ConfigDict) -> None:
        for key, default in defaults.items():
            if key not in section:
                with section.unlocked():
                    section[key] = default
            elif isinstance(default, ConfigDict) and isinstance(section[key], ConfigDict):
                fill(section[key], default)

    if all(section in config for section in ("data", "cv", "model", "train", "stages")):
        listed = flatten(config)
        fill(config, base_config())
        mark_defaults(config, "", chosen=listed)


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
) -> ConfigDict:
    """One stage of training.

    Args:
        epochs: The most passes over the training windows.
        updates: The stage's length whatever the size of the data. 0: as `epochs` gives it.
        min_updates: A floor under the updates that `epochs` gives. 0: none.
        max_updates: A cap on them. 0: none. Under any of these three, an epoch is the stage's
            length over `epochs`.
        validations: How many, evenly spaced. 0: by `train.validations_per_epoch`.
        patience: Stop after so many epochs without a new best. 0: never.
        network: What is trained. Empty: `model.name`.
        start_from: Weights to copy in: "STAGE" for all of an earlier stage's best weights, or
            "STAGE.PART" for one module's. The rest are initialised afresh.
        freeze: Keep the encoder fixed and in inference mode.
        learning_rate_scale: Multiplies `optimizer.learning_rate`.
        teacher: The network to distil, as the last stage that trained it left it.
        compare: A name under which the results also give this stage's test scores.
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
        }
    )
