"""What the heading of a column says that it holds, in the words that people use."""

import functools
import re
import unicodedata
from dataclasses import dataclass, replace

from jaxsz.annotations.tables import SEIZURE_COLUMNS, heading_key

TIMES = ("onset", "offset", "duration")
SECONDS_IN = {"us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0}

# Without accents. English, then German, French, Spanish, Portuguese, Italian, Dutch, Nordic
# languages, Polish, Turkish, Russian, Chinese and Japanese.
_WORDS = {
    "file": "file files filename fname filepath path edf bdf recording record rec datei aufnahme "
    "pfad fichier enregistrement archivo fichero registro arquivo ficheiro registrazione bestand "
    "bestands opname fil plik pliku dosya фаил фаила запись 文件 ファイル",
    "folder": "folder directory dir ordner dossier carpeta",
    "patient": "patient patients subject participant subj sub pat pt pid patienten proband sujet "
    "paciente sujeto paziente soggetto pacjent hasta пациент пациента 患者 病人",
    "onset": "onset tmin start starts started begin beginning from beginn anfang von debut inicio "
    "comienzo inizio aanvang poczatek baslangic начало 开始 起始 開始",
    "offset": "offset tmax end ends ended ending stop finish to until termination ende bis fin "
    "final fim termino fine einde eind slut slutt koniec bitis конец окончание 结束 終了",
    "duration": "duration dur length len dauer lange duree duracion duracao durata duur "
    "varighet sure длительность продолжительность 持续 时长 持続",
    "seizure": "seizure seizures sz szs seiz ictal anfall anfalls anfalle crise crises crisis "
    "crisi aanval aanvallen napad napadu nobet приступ приступа 发作 発作",
    "event": "event events trial episode ereignis evenement evento событие 事件",
    "type": "type types classification class label labels typ art klasse tipo classe clase soort "
    "tur тип 类型 種類",
    "kind": "kind category marker mark tag kategorie categorie categoria",
    "description": "description desc annotation annotations text finding findings value "
    "beschreibung descripcion descricao descrizione",
    "time": "t time times timestamp datetime zeit zeitpunkt temps tiempo tempo tijd tid czas zaman "
    "время 时间 時間",
    "clock": "clock wall uhrzeit heure hora ora 時刻",
    "elapsed": "elapsed relative rel",
    "date": "date day datum fecha tarih дата 日期 日付",
    "count": "count n nb total anzahl aantal",
    "number": "number num no nr nummer numero index idx id",
    "unit": "unit units einheit unite unidad unidade unita eenheid",
    "rate": "fs sfreq srate sampling samplerate abtastrate",
    "is": "is has flag present contains y",
    "split": "split",
    "us": "us microseconds",
    "ms": "ms msec msecs millis millisecond milliseconds millisekunden мс 毫秒",
    "s": "s sec secs second seconds sek sekunden seconde secondes seg segundos secondi seconden "
    "с сек 秒",
    "min": "min mins minute minutes minuten minutos minuti мин 分钟 分",
    "h": "h hr hrs hour hours stunden heures horas",
    "samples": "sample samples samp smp",
    "mm:ss": "mmss",
    "hh:mm": "hhmm",
    "hh:mm:ss": "hhmmss hms",
    "": "name names code of the in at eeg electrographic electrical hz rate frequency freq de du "
    "des der la le del della di da do van nom nombre nome naam nazwa adi имя 名",
}
_CONCEPTS = {word: concept for concept, words in _WORDS.items() for word in words.split()}
# Short words would be found inside any other, so only these can be parts of a compound.
_PARTS = sorted((w for w in _CONCEPTS if len(w) > 3 or not w.isascii()), key=len, reverse=True)
_PART = re.compile("|".join([*_PARTS, "end", "sz", "id", "art", "typ", "edf", "eeg"]))
_UNITS = frozenset({*SECONDS_IN, "samples", "mm:ss", "hh:mm", "hh:mm:ss", "clock", "elapsed"})
_PHRASES = {
    r"\bhh? ?:? ?mm ?:? ?ss([.,:]\w+)?": " hhmmss ",
    r"\b(mm? ?: ?ss|min ?: ?sec)([.,]\w+)?": " mmss ",
    r"\bhh? ?: ?mm\b": " hhmm ",
    r"\btime of day\b": " clock ",
    r"\b(from|since|after) (the )?((file|recording) )?(start|beginning)\b.*": " elapsed ",
    r"\b(number|num|no|nr|nombre|numero)\.? (of|de|di)\b|# ?(of )?(?=seiz|sz)": " count ",
    r"\bnum (?=seiz|sz)": " count ",
    r"\bsample (?=rate|freq)": " sampling ",
    r"\b(y(es)? ?/ ?no?|0 ?/ ?1|1 ?/ ?0)\b|\?": " is ",
    r"\b(first|1st)\b": " 1 ",
    r"\b(second(?= (seiz|sz|onset|offset|start|end))|2nd)\b": " 2 ",
    r"\b(third|3rd)\b": " 3 ",
    "#": " number ",
    r"^code$": " kind ",
    r"^eeg (type|class|category)$": " montage ",
    "μs": " us ",
}
_AGAINST = re.compile(
    r"\b(exclu\w*|reject\w*|discard\w*|ignored?|skip\w*|omit\w*|drop(ped)?|delete\w*|remove\w*|bad"
    r"|invalid|art[ie]fa[ck]t\w*|noisy?|noise|false|fp|uncertain\w*|unsure|doubt\w*|questionable"
    r"|possible|suspected|pnes|psychogenic|non ?epileptic|(non?|not) (a )?(seizure|sz|ictal)"
    r"|seizure free|duplicate|background|bckg|interictal|ausgeschlossen|ausschluss)\b"
)
_FOR = re.compile(
    r"\b(confirm\w*|verified|valid\w*|accept\w*|approved|includ\w*|keep|use|usable|true|real|good"
    r"|ok|certain|definite|epileptic|consensus|agree\w*|bestatigt)\b"
)
_DONE = re.compile(r"\b(reviewed|annotated|checked|scored|labell?ed|completed?|done)\b")
_VERDICT = re.compile(
    r"\b(confidence|certainty|prob(ability)?|likelihood|target|decision|verdict)\b"
)
_REMARK = re.compile(
    r"\b(comment\w*|notes?|remarks?|observa\w+|kommentar\w*|bemerkung\w*|notiz\w*|remarques?|notas?"
    r"|comentarios?|opmerking\w*|semiology|diagnos\w+|history|etiology|aetiology|syndrome)\b"
)
_HARMLESS = re.compile(
    r"\b(age|alter|edad|sex\w?|gender|geschlecht|male|female|birth\w*|dob|weight|height|bmi"
    r"|handed\w*|hospital|site|cent(er|re)|ward|clinic|room|medications?|drugs?|aeds?|asms?|dose"
    r"|channels?"
    r"|electrodes?|montage|lobe|side|hemisphere|zone|focus|region|locali[sz]ation|location"
    r"|laterali\w+|vigilance|sleep|asleep|awake|aware\w*|aura|video|mri|ecg|ekg|surgery|device"
    r"|amplitude|session|run|visit|mrn|years?|pattern|created|modified|updated|admission"
    r"|discharge|fold|export\w*|triggers?|leads|gain|annotator|reviewer|rater)\b"
)
_KEYWORDS = {
    "against": _AGAINST,
    "for": _FOR,
    "done": _DONE,
    "verdict": _VERDICT,
    "remark": _REMARK,
    "other": _HARMLESS,
}
"""The roles that one word in a heading suggests. The first that matches holds."""
_PLAIN = {
    heading_key(name): (field, rank)
    for field, names in SEIZURE_COLUMNS.items()
    for rank, name in enumerate(names)
}


@dataclass(frozen=True)
class Heading:
    """The role of a column, as far as its heading tells.

    Beside the roles that a user can give, there are `kind` (of event), `description` (kinds or
    remarks), `for`, `against` and `done` (flags that could overrule a row), `verdict` (a degree of
    certainty), `seizures` (a flag, a count or a running number), `remark`, `start` (of the
    recording), `time` (of something), `other` (harmless) and `unknown`.
    """

    role: str
    unit: str | None = None
    number: int | None = None
    """Which of a row's several seizures it belongs to."""
    rank: int | None = None
    """The heading's position among its role's names in `SEIZURE_COLUMNS`. Lower is preferred."""
    is_bare: bool = False
    """Whether the heading is only `Time` or only a unit."""


def fold(text: str) -> str:
    """Lower case without accents, with a space between the words of `camelCase` or `snake_case`."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})|_", " ", text)
    bare = re.sub("[\u0300-\u036f]", "", unicodedata.normalize("NFD", text.casefold()))
    return " ".join(unicodedata.normalize("NFC", bare).replace("ı", "i").split())


def unit_named(text: str) -> str | None:
    """The unit of time that a word names, such as `ms` for `Milliseconds`."""
    concepts = _concepts(fold(text))[0]
    return concepts.pop() if len(concepts) == 1 and concepts <= _UNITS else None


@functools.lru_cache(maxsize=4096)
def understand(heading: str) -> Heading:
    """`Seizure 2 Start (ms)` is the onset of a row's second seizure, in milliseconds."""
    text = fold(heading[:200])
    concepts, numbers = _concepts(text)
    units = concepts & _UNITS
    if len(units) > 1:
        units -= {"hh:mm:ss"} if units & {"clock", "elapsed"} else set()
    if len(units) > 1 and "clock" not in units:
        units -= {"elapsed"}
    if units in ({"clock", "hh:mm"}, {"clock", "s"}):
        units -= {"hh:mm"} if "hh:mm" in units else {"clock"}
    unit = min(units, default=None)
    if plain := _PLAIN.get(heading_key(heading)):
        role, _, clock = plain[0].partition("_")
        return Heading(role, clock or unit, rank=plain[1] - 100 * bool(clock))
    is_clear = "?" not in concepts and len(units) <= 1 and len(numbers) <= 1
    if is_clear and (known := _role(frozenset(concepts - _UNITS), unit)):
        return replace(known, number=min(numbers, default=None))
    return Heading(_loose_role(text, concepts))


def _concepts(text: str) -> tuple[set[str], list[int]]:
    """The keys of `_WORDS` that the words belong to, with `?` for unknown ones; and the numbers."""
    for phrase, word in _PHRASES.items():
        text = re.sub(phrase, word, text)
    concepts, numbers = set(), []
    for word in re.findall(r"[0-9]+|[^\W0-9]+", text):
        if word.isascii() and word.isdigit():
            numbers.append(int(word))
        elif word in _CONCEPTS:
            concepts.add(_CONCEPTS[word])
        elif "".join(parts := _PART.findall(word)) == word:
            concepts.update(_CONCEPTS[part] for part in parts)
        else:
            concepts.add("?")
    return concepts - {""}, numbers


def _role(said: frozenset[str], unit: str | None) -> Heading | None:
    """The heading that these concepts of `_WORDS` make up, or None if they fit no role."""
    core = said - {"seizure", "event"}
    for role in TIMES:
        if core - {"time"} == {role} or core == {role, "date", "time"}:
            return Heading(role, unit)
        if core == {role, "number"} and unit == "samples":
            return Heading(role, unit)
    if "file" in said and said - {"file", "time", "date"} <= set(TIMES) and len(said) > 1:
        is_start = said - {"file", "time"} == {"onset"}
        return Heading("start" if is_start else "other")
    if core == {"time"} or (unit and not core):
        return Heading("time", unit, is_bare=True)
    if core - {"time", *TIMES} == {"unit"}:
        return Heading("unit")
    if unit:
        return None
    if core in ({"date"}, {"date", "onset"}, {"date", "offset"}):
        return Heading("end_date" if "offset" in core else "date")
    for role in ("file", "patient", "folder", "rate", "split"):
        if said - {"number"} == {role}:
            return Heading(role)
    if said & {"seizure", "event"} and core - {"file", "number"} == {"count"}:
        return Heading("count")
    if core and core <= {"type", "kind"}:
        return Heading("type" if "seizure" in said else "kind")
    if said & {"seizure", "event"} and core in ({"is"}, set()):
        return Heading("seizure" if core else "seizures" if "seizure" in said else "kind")
    simple = {"description": "description", "number": "other", "count": "count"}
    return Heading(simple[min(core)]) if len(core) == 1 and min(core) in simple else None


def _loose_role(text: str, concepts: set[str]) -> str:
    """Guesses a role from single keywords, for a heading that is not fully understood."""
    if concepts & {"onset", "offset"} and re.search(r"\b(rater|reviewer|annotator|video)", text):
        return "time"
    if concepts & set(TIMES) and _AGAINST.search(text):
        return "time"
    for role, pattern in _KEYWORDS.items():
        if pattern.search(text):
            return role
    if concepts & {*TIMES, "time", "clock"} or re.search(r"\b(latency|t ?\d|epoch)\b", text):
        return "time"
    return "unknown"
