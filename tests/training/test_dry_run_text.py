from jaxsz.training.dry_run import format_stage

ALONE = {
    "stage": "fit", "network": "cnn", "parameters": 2309, "folds_at_once": 5, "devices": 1,
    "mesh": {"folds": 1, "data": 1}, "state_mb": 0.4, "working_mb": 2500, "padding": 1,
    "flops_per_device": 2.68e9, "flops_on_one_device": 2.68e9, "flops_over_ideal": 1,
    "corpus_mb": 0, "total_mb": 2500.4, "limit_mb": None, "gathers": 0, "compile_s": 3,
}  # fmt: skip


def test_one_device_is_told_nothing_about_sharing_the_work():
    assert format_stage(ALONE).splitlines()[1:] == [
        "  The device needs 400.0 kB for the training state and 2.5 GB of working memory.",
        "  One update takes 2.68 GFLOP.",
    ]
    assert "does not count FLOPs" in format_stage(ALONE | {"flops_over_ideal": None})


def test_several_devices_are_told_of_padding_and_gathers_only_if_there_are_any():
    shared = ALONE | {"devices": 6, "mesh": {"folds": 2, "data": 3}, "flops_per_device": 5e8}
    text = format_stage(shared)
    assert "The 6 devices divide the folds into 2 part(s), and each batch into 3." in text
    assert text.endswith("0.5 GFLOP on each device, against 2.68 on one alone.")
    text = format_stage(shared | {"padding": 1.25, "gathers": 2})
    assert "20% of the work is spent on padding" in text
    assert "2 operation(s) collect" in text


def test_the_corpus_the_launches_and_a_lack_of_memory_are_told():
    on_gpu = ALONE | {"corpus_mb": 8000, "total_mb": 10500.4, "limit_mb": 12000, "launches": 1234}
    text = format_stage(on_gpu)
    assert "A corpus of up to 8.0 GB stays there too: 10.5 GB in all." in text
    assert "launches 1,234 kernels" in text
    assert "exceeds" not in text
    assert "exceeds the 9.0 GB" in format_stage(on_gpu | {"limit_mb": 9000})
