import pytest

from jaxsz.annotations.labels import label_map
from jaxsz.errors import InputError

TYPES = ["fnsz", "spsz", "cpsz", "gnsz", "absz", "tnsz", "tcsz", "mysz", "seiz"]


@pytest.mark.parametrize(
    ("spec", "classes"),
    [
        ("corpus", "fnsz spsz cpsz gnsz absz tnsz tcsz mysz -"),
        ("tusz8", "fnsz spsz cpsz gnsz absz tnsz tcsz mysz -"),
        ("tusz7", "fnsz spsz cpsz gnsz absz tnsz tcsz - -"),
        ("groups4", "focal focal focal generalised absence tonic tonic - -"),
        ("focal = FNSZ + cpsz, absz, unknown=sz", "focal - focal - absz - - - unknown"),
        ("rest=*,f=fnsz,t=t*", "f rest rest rest rest t t rest rest"),
    ],
)
def test_maps(spec, classes):
    assert [label_map(spec)(name) or "-" for name in TYPES] == classes.split()


def test_epilepsiae_has_four_classes():
    classes = map(label_map("epilepsiae4"), ["CP", "sp", "SG", "UC", "seiz"])
    assert list(classes) == ["CP", "SP", "SG", "UC", None]


@pytest.mark.parametrize(
    ("spec", "message"),
    [
        ("group4", "Did you mean 'groups4'"),
        ("a=fnsz,b=", "Cannot read 'b='"),
        ("a=fnsz b=gnsz", "Cannot read"),
        ("a=fnsz,b=FNSZ", "in two classes"),
    ],
)
def test_a_faulty_map_is_refused(spec, message):
    with pytest.raises(InputError, match=message):
        label_map(spec)
