"""The words of notes and tables, and the splitting of a text into them.

Entries are separated by spaces. `_` joins the words of a phrase, and `*` stands for any ending.
Case and accents do not matter. A word that is missing here leads to a refusal, not to a guess.
"""

import functools
import re
import unicodedata
from collections.abc import Iterator
from enum import StrEnum, auto
from typing import Literal, NamedTuple

from jaxsz.annotations.text import normalise
from jaxsz.errors import InputError

Place = Literal["note", "heading", "cell"]
"""Where a text stands. A word has its role in `WORDS`, unless `IN_TABLES` gives it another."""


class Role(StrEnum):
    """What a word does in a note."""

    SEIZURE = auto()
    START = auto()
    END = auto()
    NOT = auto()
    MIMIC = auto()
    DOUBT = auto()
    BEFORE_OR_AFTER = auto()
    NOT_ICTAL = auto()
    PROGRAM = auto()
    DETECTION = auto()
    SWITCH = auto()
    TOPIC = auto()
    ACTIVITY = auto()
    REMARK = auto()
    DURING = auto()
    LINK = auto()
    OF = auto()
    EEG = auto()
    CLINICAL = auto()
    TYPE = auto()
    KIND = auto()
    SIGN = auto()
    REAL = auto()
    FILLER = auto()
    NUMBER = auto()
    BREAK = auto()
    UNKNOWN = auto()


SEIZURE_WORDS = """seizure seiz sz ictal anfall crise crisi convulsion convulsão aanval anfald napad
    záchvat kohtaus roham nöbet приступ припадок напад κρίση 発作 发作 發作 발작"""
"""What a seizure is called where the user does not say."""

STEMS = {"kohtaus": "kohtauks", "припадок": "припадк", "судороги": "судорог", "krize": "kriz"}
"""Words for a seizure whose stem changes when they are inflected."""

ENDINGS = """s es e en er et n a u y i is em ie ow ov om at ul ta ure ures in ens
    а у и е ом ов ы ς"""
"""What inflection adds to a word for a seizure."""

WORDS: dict[str, str] = {
    Role.START: """onset onsets start starts started starting begin begins began beginning beg
        beginn beginnt anfang début débute commence* inizio inizia inicio inicia comienz* começo
        aanvang börjar början begynd* początek začátek začiatok početak alku alkaa kezdet*
        başlangı* başla* început начало начал* початок έναρξη αρχή
        開始 开始 起始 始まり 시작 بداية بدء תחילת התחלה""",
    Role.END: """offset end ends ended ending stop stops stopped over off finish finished finishes
        ceased ceases cessation terminat* resolved resolves resolution done subsided subsides
        ende endet beendet vorbei stopp fin finie terminé* arrêt fine finita termine termina final
        fim término einde eind voorbij slut slutt slutar koniec zakończ* konec kraj loppu* päätty*
        vége bitiş* bitti sonu sfârșit* конец окончан* заверш* закончи* кінець закінчен* τέλος λήξη
        終了 终了 结束 結束 终止 終止 停止 終わり 종료 끝 نهاية סוף סיום""",
    Role.NOT: """no not non none never without free denies denied negative neg nil false
        isn_t wasn_t didn_t doesn_t hasn_t kein* nicht nein ohne frei pas aucun* sans nessun* senza
        sin ningun* não sem nenhum* geen niet zonder ingen inget inte ikke ej brak bez nie žádn* ne
        ei nem nincs yok değil fără nu нет не без немає όχι χωρίς δεν
        なし 無し 無 ない ではない でない 非 无 未 没有 沒有 不是 없음 아님 لا بدون אין ללא""",
    Role.MIMIC: """nonepilep* non_epilep* not_epilep* not_an_epilep* nichtepilep* nicht_epilep*
        no_epilép* não_epilép* niet_epilep* niepadaczk* неэпилеп* pnes nes nesz nead pnea pnee cnep
        psychogen* psicógen* psychogè* психоген* pseudo* псевдо* rzekom* functional funktionell*
        fonctionnel* funzional* funcional dissociat* dissoziat* disociativ* dissociativ* conversion
        mimic* simulat* simuliert* fake feigned sham ruled_out excluded rejected ausgeschlossen
        syncop* exclue esclusa descartad* false_alarm false_positive false_detection fehlalarm
        deleted 非てんかん性 非癫痫性 非癲癇性 心因性 偽 假性 비뇌전증성 심인성""",
    Role.DOUBT: """? ¿ possibl* poss probabl* prob likely unlikely maybe perhaps suspect* suspic*
        susp questionable query uncertain unclear unsure doubtful equivocal unconfirmed potential
        presumed candidate like versus vs or rule_out r_/_o concern* might may could
        fraglich* möglich* verdacht* v_._a vermutlich wahrscheinlich* unklar* evtl vielleicht
        ähnlich* douteu* peut_être éventuel* possibil* sospett* dubbi* forse posible sospech* dudos*
        possível provável suspeit* mogelijk* möjlig* mulig* misstänkt możliw* podejrz* prawdopodob*
        možn* mahdolli* olası şüphe* возможн* вероятн* подозр* сомнител* можлив* πιθαν*
        疑い 疑 疑似 可疑 可能 可能性 様 样 의심""",
    Role.BEFORE_OR_AFTER: """pre post inter peri before after between since prior_to following prä
        vor nach avant après prima_della dopo antes después tras após pós przed po до после перед
        пост меж 前 後 后 間欠期 间期 間期 전 후""",
    Role.NOT_ICTAL: """postict* preict* interict* postikt* präikt* interikt* post_ictal pre_ictal
        inter_ictal nonictal non_ictal postcrit* intercrit* постиктал* интериктал*""",
    Role.PROGRAM: """processed processing analysis analyzed analysed analyzer algorithm* probability
        trend* threshold* setting* sensitivity montage burden count counter calibrat*
        number_of analyse 解析 分析""",
    Role.DETECTION: """detect* detekt* erkenn* rileva* detecc* detecç* wykry* детек* обнаруж* alarm*
        alert* auto automatic automated predict* 検出 検知 检测 檢測 감지""",
    Role.SWITCH: """enabled disabled activated deactivated active inactive running paused resumed
        switched turned initiali* armed reset ein aus aktiv* deaktiv* eingeschaltet ausgeschaltet
        gestartet activé* désactivé* attiv* disattiv* activad* desactivad* включ* выключ*
        オン オフ 开启 关闭""",
    Role.TOPIC: """precaution* history hx diary log risk protocol prophyla* disorder zone
        monitor monitoring watch pads plan education anti provocation induction
        anamnese kalender protokoll* antécédent* storia historia""",
    Role.ACTIVITY: """photic* ips hv hyperventil* video recording record file study sleep impedance*
        stimulat* fotostim* photostim* medication* medikament* med meds drug* ativan lorazepam
        diazepam midazolam keppra infusion oxygen light lights camera""",
    Role.REMARK: """button* pushbutton press* push pushed spread* propagat* evolv* evolution
        continu* ongoing persist* progress* generalizes generalises generalizing generalising
        generalization generalisation builds building slows slowing wanes waning peak* still phase
        nurse* doctor called tested testing given taste knopf* ausbreit* breitet bouton
        pulsante botón botão diffus* przycisk кнопк* распростран* продолж* ボタン 按钮 持续 持続""",
    Role.DURING: """during in within throughout während pendant durante tijdens podczas во_время
        中 期间""",
    Role.LINK: """with while when from at on by per then and involving arising
        originating out_of lasting for to until mit und bei im avec et con com met z с""",
    Role.OF: "of de del della di da do du des der eines van av af の 的",
    Role.EEG: """eeg electrographic* electrical* electric electroencephalographic elektrograph*
        elektrisch* électrique électrographique elettric* eléctric* ээг 脳波 脑电""",
    Role.CLINICAL: """clinical* clin klinisch* clinique clinic* kliniczn* клиническ* behavioral
        behavioural 臨床 临床""",
    Role.TYPE: """gtc gtcs gtcsz fbtc fbtcs btc btcs fias cps sps tonic_clonic absence absences
        absenz* grand_mal petit_mal status_epilepticus ncse convulsions convulsing""",
    Role.KIND: """focal* fokal* partial* partiel* parzial* parcial* generali* ogniskow* uogólnion*
        фокальн* генерализ* bilateral* unilateral secondar* sekundär* unknown simple complex
        tonic* tonisch* tonique clonic* klonisch* clonique atonic myoclon* myoklon* motor nonmotor
        non_motor convulsive nonconvulsive non_clinical subclin* subklin* infraclin*
        electroclinical electro hypermotor hyperkinetic gelastic sensory autonomic cognitive
        emotional aware unaware awareness impaired febrile nocturnal reflex neonatal krampf
        left right lt rt links rechts gauche droit* sinistr* destr* izquierd* derech* слева справа
        temporal* frontal* pariet* occipit* okzipit* central* fronto* temporo* centro* hemispher*
        negative_myoclon* no_convulsiv* non_convulsiv* konvulsiv* nicht_konvulsiv*
        komplex* lobe region anterior posterior mesial midline multifocal fp fz cz pz
        焦点 部分 全般 全身 全面 局灶 性 強直 强直 間代 阵挛 欠神 失神 左 右""",
    Role.SIGN: """sign signs symptom* correlate* manifestation* change changes movement* jerk*
        twitch* stiff* shak* stare stares staring blink* smack* chew* automatism* deviat* turn turns
        turning posturing dyston* vocali* scream* cry crying fall falls aura spasm* arrest respon*
        unrespon* nonrespon* conscious* speak* speech talk* follow* breath* confus* arm arms leg
        legs hand hands head eye eyes face mouth lip body rhythmic spike* wave* theta delta alpha
        beta fast attenuation zuck* secousse* non_responsive version focus""",
    Role.REAL: """real true definite* confirmed verified evidence obvious clear further more epilep*
        epilett* padaczk* эпилеп* эпи sicher* てんかん 癫痫 癲癇""",
    Role.FILLER: """a an the this is was has had have having been now here there first second third
        fourth fifth last next another new one two three st nd rd th nr num number type typical
        atypical habitual usual brief short long prolonged big small major minor mild severe subtle
        event events episode* activity pattern discharge* mark marker marked annotation label time
        period interval segment patient pt pat seen observed noted witnessed recorded captured
        reported occurs occurred yes approx sec secs seconds min mins minutes hz stimulus note
        comment bad very full whole entire total single isolated spontaneous provoked expert manual
        reviewed annotated scored labelled labeled duration moment point all unwitnessed zu prima
        eine erster das die la le les el il un une una uma het een typisch* kurz* 期 あり 有
        marks indicates denotes""",
}
"""The words for each role, in about twenty languages."""

_ARTEFACT = "artifact* artefact* artefakt* artefatt* noise noisy"
_SET_ASIDE = """exclude excluded reject rejected discard* ignore ignored skip omit* drop dropped
    delete deleted remove removed invalid duplicate withdrawn bad unusable ausgeschlossen"""

IN_TABLES: dict[Place, dict[str, str]] = {
    "heading": {
        "file": """file files filename fname edf bdf datei fichier archivo fichero arquivo ficheiro
            bestand bestands fil plik pliku dosya файл файла 文件 ファイル""",
        "recording": """path pfad recording record rec aufnahme enregistrement registro
            registrazione opname запись""",
        "folder": "folder directory dir ordner dossier carpeta",
        "patient": """patient patients subject participant subj sub pat pt pid patienten proband
            sujet paciente sujeto paziente soggetto pacjent hasta пациент* 患者 病人""",
        Role.START: "tmin from von",
        Role.END: "tmax to until bis",
        "duration": """duration dur length len dauer länge durée duración duração durata duur
            varighet süre длительность продолжительность 持续 时长 持続""",
        "event": "event events trial episode ereignis événement evento событие 事件",
        "type": "type types classification typ art tipo soort tür тип 类型 種類",
        "label": "label labels class klasse classe clase",
        "kind": "kind category marker mark tag kategorie catégorie categoria",
        "description": """description desc annotation annotations text finding* value beschreibung
            descri*""",
        "remark": """comment* note notes remark* observation* kommentar* bemerkung* notiz* remarque*
            nota notas comentario* opmerking* semiology""",
        "time": """t time times timestamp datetime zeit zeitpunkt temps tiempo tempo tijd tid czas
            zaman время 时间 時間""",
        "date": "date day datum fecha tarih дата 日期 日付",
        "count": "count n nb total anzahl aantal number_of no_of no_._of nombre_de número_de",
        "number": "number num no nr nummer numero index idx id",
        "unit": "unit units einheit unité unidad unidade unità eenheid",
        "rate": "fs sfreq srate sampling samplerate sample_rate sample_freq* abtastrate",
        "split": "split",
        "zone": "timezone time_zone tz",
        "is": "is has flag present contains y ? y_/_n yes_/_no 0_/_1 1_/_0",
        "for": """confirm* verified valid accept* approved includ* keep use usable definite
            epileptic consensus bestätigt confidence certainty probability qc target truth gt
            verdict decision""",
        "verdict": "status result rating",
        "done": "reviewed annotated checked scored labelled labeled complete completed done",
        "aside": _SET_ASIDE,
        "against": f"{_ARTEFACT} background bckg",
        "clock": "clock wall time_of_day uhrzeit heure hora ora 時刻",
        "elapsed": """elapsed relative rel since_start from_start after_start from_file_start
            since_file_start from_recording_start since_recording_start from_the_start""",
        "us": "us μs microseconds",
        "ms": "ms msec msecs millis* мс 毫秒",
        "s": "s sec secs second seconds sek sekunden seconde* seg segundos secondi с сек 秒",
        "min": "min mins minut* мин 分钟 分",
        "h": "h hr hrs hour hours stunden heures horas",
        "samples": "sample samples samp smp",
        "mm:ss": "mmss mm_ss mm_:_ss m_:_ss min_:_sec",
        "hh:mm": "hhmm hh_:_mm h_:_mm",
        "hh:mm:ss": "hhmmss hms hh_mm_ss hh_:_mm_:_ss h_:_mm_:_ss",
        Role.OF: """name names code the in at hz rate frequency freq la le nom nombre nome naam
            nazwa adı имя 名 fff sss""",
        Role.UNKNOWN: "resolution resolved over off",
    },
    "cell": {
        Role.TYPE: """focal* fokal* generali* partial ausencia* tonic* toniq* tonisch* atonic*
            clonic* klonisch* myoclon* myoklon* spasm* gelastic tc tcs faas fbas cp sg ias wias
            subclinical convulsive nonconvulsive non_convulsive hypermotor automotor
            electrographic electroclinical""",
        "artefact": _ARTEFACT,
        "finding": """spike spikes sharp sharps sharp_wave* ied ieds lpd* gpd* pled* lrda grda
            slowing impedance calibration background baseline""",
        "activity": """sleep asleep awake wake* drowsy rem nrem n_1 n_2 n_3 rest resting stage
            arousal eye eyes open closed blink* chew* eating talking movement muscle emg ecg
            electrode photic stim* ips hyperventilation hv button push press*""",
        "aside": f"""{_SET_ASIDE} unconfirmed unverified unreviewed pending mistake wrong error
            do_not_use don_t_use not_confirmed not_verified not_reviewed not_yet_reviewed
            not_annotated not_checked""",
        Role.UNKNOWN: "further more",
    },
}
"""The words that have a role of their own in the headings and the cells of a table."""

YES = """1 1.0 1,0 y yes true t x ✓ ✔ pos positive ok pass passed good high certain 100% j ja wahr
    oui vrai si sim verdadero да 是"""
NO = """0 0.0 0,0 -1 n no false f neg negative fail failed low nein falsch non faux nao falso nee
    nej нет 否"""

# Chinese, Japanese and Korean join their words, so each character is a token.
_JOINED = "\u3040-\u30ff\u3400-\u9fff\uac00-\ud7af"
_LETTER = rf"[^\W\d_{_JOINED}]"
_TOKEN = re.compile(rf"[{_JOINED}]|{_LETTER}+|\d+(?:[.:]\d+)*|[?¿,;:.!()\[\]/|、。]|(?<= )[-–—]+ ")
_HUMP = "\u200b"  # Stands between the words of `SeizureOnset`.
_ACCENTS = {**dict.fromkeys(range(0x300, 0x370)), **str.maketrans("łıøđ", "liod")}
_NUMBERING = re.compile(r"\b(?:no|nr|n°)\.? ?(?=\d)")
_ABBREVIATED = re.compile(r"\b(poss|prob|susp|evtl|clin|klin|epil|gen|foc|seiz|sz|pt|pat)\.")
_FLAGS = dict.fromkeys(YES.split(), True) | dict.fromkeys(NO.split(), False)
_LONGEST_PHRASE = 8
_SHORTEST_COMPOUNDED = 4


class Word(NamedTuple):
    """A word or phrase, in lower case and without accents."""

    text: str
    role: str


def fold(text: str) -> str:
    """`text` in lower case, without accents and with single spaces."""
    bare = unicodedata.normalize("NFD", normalise(text).casefold()).translate(_ACCENTS)
    return " ".join(unicodedata.normalize("NFC", bare).split())


def is_joined(word: str) -> bool:
    """Whether `word` is in a script that puts no spaces between words."""
    return bool(re.match(f"[{_JOINED}]", word))


def seizure_names(seizure_text: str | None) -> tuple[str, ...]:
    """The texts between the `|` of `seizure_text`, or for None the usual words for a seizure."""
    given = SEIZURE_WORDS.split() if seizure_text is None else seizure_text.split("|")
    if not (names := tuple(filter(None, map(fold, given)))):
        raise InputError(f"The seizure text {seizure_text!r} is empty. Give a word, like seizure.")
    return names


def flag(cell: str) -> bool | None:
    """True for `yes`, `1` or `x`, False for `no` or `0`, and None for anything else."""
    return _FLAGS.get(fold(cell))


def read_words(text: str, seizure_text: str | None = None, place: Place = "note") -> list[Word]:
    """The words of a text. Those that `seizure_text` matches have the role `SEIZURE`."""
    humps = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z]{2})(?=[A-Z][a-z]{2})", "\0", text)
    plain = _NUMBERING.sub("", fold(humps).replace("\0", _HUMP))
    words: list[Word] = []
    position = 0
    for match in _pattern(seizure_text).finditer(plain):
        prefix, name, suffix = match[1], match[2].replace(_HUMP, ""), match[3]
        before = _compounded(prefix, place)
        if _is_inside_another_word(before, name):
            continue
        # In the user's seizure text, a word for start or end counts, and a denial does not.
        edges = [word for word in _look_up(match[2], place) if word.role in (Role.START, Role.END)]
        words += [*_look_up(plain[position : match.start()], place), *before]
        words += [Word(name, Role.SEIZURE), *edges, *_compounded(suffix, place, inflected=True)]
        position = match.end() + plain.startswith(". ", match.end()) * (len(name) < 5)
    return [*words, *_look_up(plain[position:], place)]


def _is_inside_another_word(before: list[Word], name: str) -> bool:
    """Whether letters in front make another word of `name`, as in `Grosz` for `sz`."""
    unknown = any(word.role is Role.UNKNOWN or len(word.text) == 1 for word in before)
    return unknown and len(name) <= _SHORTEST_COMPOUNDED


@functools.lru_cache(maxsize=64)
def _pattern(seizure_text: str | None) -> re.Pattern[str]:
    """Matches a name of a seizure, with the letters that are joined to it on either side."""
    names = seizure_names(seizure_text)
    names += tuple(fold(stem) for word, stem in STEMS.items() if fold(word) in names)
    choices = (f"{_HUMP}?".join(map(re.escape, name)) for name in sorted(names, key=len)[::-1])
    return re.compile(rf"(?<!{_LETTER})({_LETTER}*?)({'|'.join(choices)})({_LETTER}*)")


def _compounded(part: str, place: Place, inflected: bool = False) -> list[Word]:
    """What is joined to the name of a seizure, as in `Krampfanfall` and `Anfallsbeginn`."""
    if not part or (inflected and part in fold(ENDINGS).split()):
        return []
    linked = inflected and part[0] == "s" and _role((part[1:],), place)
    return [Word(part, _role((part,), place) or linked or Role.UNKNOWN)]


def _look_up(text: str, place: Place) -> Iterator[Word]:
    tokens = _TOKEN.findall(_ABBREVIATED.sub(r"\1 ", text))
    start = 0
    while start < len(tokens):
        ends = range(min(len(tokens), start + _LONGEST_PHRASE), start, -1)
        phrases = (tuple(tokens[start:end]) for end in ends)
        phrase = next((each for each in phrases if _role(each, place)), (tokens[start],))
        yield Word(" ".join(phrase), _role(phrase, place) or _role_by_form(phrase[0]))
        start += len(phrase)


def _role_by_form(token: str) -> Role:
    if token[0].isdigit():
        return Role.NUMBER
    if not token[0].isalpha():
        return Role.BREAK
    return Role.FILLER if len(token) == 1 and token.isascii() else Role.UNKNOWN


@functools.lru_cache(maxsize=4096)
def _role(phrase: tuple[str, ...], place: Place) -> str | None:
    """The role of the phrase itself, or else of its longest stem, in its place or else in notes."""
    *first, last = phrase
    keys = [phrase, *((*first, last[:length], "*") for length in range(min(len(last), 20), 0, -1))]
    found = (
        roles[key] for roles in map(_dictionary, (place, "note")) for key in keys if key in roles
    )
    return next(found, None)


@functools.cache
def _dictionary(place: Place) -> dict[tuple[str, ...], str]:
    return {
        (*_TOKEN.findall(fold(entry)), *"*" * entry.endswith("*")): role
        for role, entries in IN_TABLES.get(place, WORDS).items()
        for entry in entries.split()
    }
