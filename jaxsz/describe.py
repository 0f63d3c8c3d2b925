"""Shows what a corpus or a single recording holds, and what would be skipped and why.

jaxsz describe /data/tusz --montage tcp20
jaxsz describe my-recordings --table seizures.csv
jaxsz describe night.edf
"""

import sys
from collections.abc import Sequence

from jaxsz.command import add_label_arguments, entry_point, label_options, make_parser
from jaxsz.errors import InputError
from jaxsz.storage import to_json, user_path


@entry_point
def main(arguments: Sequence[str]) -> None:
    parser = make_parser("describe", __doc__)
    parser.add_argument(
        "path", type=user_path, help="a corpus, a folder inside one, or a signal file"
    )
    parser.add_argument(
        "--montage", help="count only what can supply this montage, or comma-separated leads"
    )
    parser.add_argument(
        "--samples",
        action="store_true",
        help="also read every sample, to find flat leads and implausible amplitudes "
        "(always done for a single file)",
    )
    parser.add_argument(
        "--table", help="a CSV, TSV or .xlsx table of seizures: file, patient, onset, offset, type"
    )
    add_label_arguments(parser)
    parser.add_argument("--json", action="store_true", help="print one JSON document")
    options = parser.parse_args(arguments)

    from jaxsz.corpora.summary import summarise
    from jaxsz.corpora.summary_text import render

    summary = summarise(
        options.path,
        montage=options.montage,
        read_samples=options.samples,
        **label_options(options),
    )
    print(to_json(summary) if options.json else render(summary))
    if not summary["recordings"]:
        why = summary["skipped"][0]["reason"] if options.json else "The list above says why."
        raise InputError(f"No recording can be used. {why}")


if __name__ == "__main__":
    sys.exit(main())
