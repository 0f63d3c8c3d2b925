import pytest

from jaxsz.annotations.meaning import judge
from jaxsz.annotations.vocabulary import WORDS, fold

ENGLISH = {
    "seizure": """Seizure; SZ; Seizures; Seizure #2; Seizure no. 3; sz3; focal onset seizure;
        seizure over left temporal; Seizure, end of photic; Seizure at end of HV; @Seizure;
        Non-convulsive seizure; Seizure: focal non-motor; Seizure, no clinical signs;
        Seizure, patient not responding; Seizure with left arm jerking; Seizure during breakfast;
        Seizure, probably focal; Subclinical seizure; Patient having a seizure; Seizure after HV;
        sz_foc_ia_m_tonic; sz_gen_nm_typical; fnsz; Seizure (F7); Final seizure; Dr Lee: seizure;
        sz jerking stops; Seizure, lights off; Seizure: anything; Typical seizure; EEGSeizure;
        Seizure head version; seizure left frontal focus; Seizure with muscle artifact;
        Negative myoclonic seizure; Non-responsive seizure; Focal or generalised seizure""",
    "start": """sz onset; Seizure start; START OF SEIZURE; sz_onset; SeizureOnset; szstart; sz on;
        Sz onset (fnsz); Seizure 2 begins; Clinical seizure onset; sz EEG onset; Seizure: onset;
        Onset: seizure; sz onset left temporal; seizure onset per Dr Lee; Sz. onset; fnsz start;
        seizure starts over left temporal; Seizure - start; sz onset, button pressed""",
    "end": """sz offset; Seizure over; Seizure is over; end of seizure; sz_end; sz-off; Sz stopped;
        End of focal onset seizure; focal onset seizure ends; Seizure end (focal onset);
        Seizure end, postictal; seizure ends abruptly; Seizure resolved; SZ END 2; Seizure: end""",
    "remark": """sz button pressed; sz spreads; Seizure continues; sz stops spreading; sz not over;
        No response during seizure; sz tonic phase ends; nurse in seizure; sz_button""",
    "denied": """Nonepileptic seizure; Non-epileptic seizure; Seizure: non-epileptic; PNES;
        Seizure (PNES); Psychogenic seizure; Pseudoseizure; No seizure; not a seizure; non-seizure;
        Button: no clinical seizure; seizure free; Seizure: no; No evidence of seizure; pre-seizure;
        post sz; after seizure; Seizure ruled out; no_seizure; NonSeizure; No seizures detected;
        Functional seizure onset; No signs of seizure; postictal; inter-ictal; preictal start;
        Seizure (syncope)""",
    "doubted": """Seizure?; ?sz; possible seizure; Probable sz onset; seizure-like; r/o seizure;
        Seizure (possible); poss. seizure; Seizure vs PNES; Seizure end?; Seizure onset unclear;
        Seizure left temporal?""",
    "unrelated": """@SeizuresProcessed(P14); Seizure detection on; Seizure detector started;
        Start seizure detection; SeizureProbability; Seizure precautions; seizure onset zone;
        History of seizures; Antiseizure medication; Seizure alarm disabled""",
    "unclear": """Seizure detected; @SeizureDetected(P14); Seizure blorp; blorp seizure onset;
        Seizure, no EEG change; sz 1 end, sz 2 start; Seizure medication; Seizure (artifact);
        Electrographic seizure, no clinical seizure; Seizure, not PNES; Seizures: 0; Seizure (auto);
        Seizure, not witnessed; non-focal seizure; Seizure with pseudo-periodic spikes;
        Seizure: detector on""",
    "unmatched": "GTC; absence; Tonic-clonic onset",
    "other": "Eyes closed; end of photic; Grosz; size; absence of alpha; Onset",
}


@pytest.mark.parametrize("meaning", ENGLISH)
def test_english_notes(meaning):
    texts = [text.strip() for text in ENGLISH[meaning].split(";")]
    read = {text: judge(text, "seizure|sz|ictal").meaning for text in texts}
    assert {text: found for text, found in read.items() if found != meaning} == {}


@pytest.mark.parametrize(
    ("word", "texts"),
    [
        ("Anfall", "Anfall Beginn; Anfall Ende; kein Anfall; V.a. Anfall"),
        ("Anfall", "Anfallsbeginn; Ende des Krampfanfalls; anfallsfrei; fraglicher Anfall"),
        ("crise", "début de crise; fin de la crise; pas de crise; crise possible"),
        ("crise", "Início da crise; fim da crise; crise não epiléptica; suspeita de crise"),
        ("crisi", "inizio crisi; fine crisi; nessuna crisi; sospetta crisi"),
        ("crisis", "inicio de crisis; final de la crisis; sin crisis; ¿crisis?"),
        ("aanval", "begin aanval; einde aanval; geen aanval; mogelijke aanval"),
        ("napad", "początek napadu; koniec napadu; brak napadu; podejrzenie napadu"),
        ("kohtaus", "kohtauksen alku; kohtaus loppuu; ei kohtausta; mahdollinen kohtaus"),
        ("nöbet", "NÖBET BAŞLANGICI; nöbet bitti; nöbet yok; şüpheli nöbet"),
        ("приступ", "Начало приступа; конец приступа; приступа нет; возможный приступ"),
        ("発作", "発作開始; てんかん発作終了; 発作なし; 発作疑い"),
        ("发作", "癫痫发作开始; 发作结束; 发作后; 疑似发作"),
        ("发作", "发作起始; 发作终止; 发作后状态; 发作？"),
        ("crisi", "inizio prima crisi; fine della crisi; prima della crisi; crisi?"),
        ("발작", "발작 시작; 발작 종료; 발작 없음; 발작 의심"),
    ],
)
def test_other_languages(word, texts):
    for seizure_text in (word, None):
        meanings = [judge(text, seizure_text).meaning for text in texts.split("; ")]
        assert meanings == ["start", "end", "denied", "doubted"]


@pytest.mark.parametrize(
    ("text", "seizure_text", "meaning"),
    [
        ("Nonepileptic seizure", "nonepileptic seizure", "seizure"),
        ("Seizure?", "seizure?", "seizure"),
        ("@SeizureDetected(P14)", "seizuredetected", "seizure"),
        ("EEG offset", "onset|offset", "end"),
        ("sz onset", "seizure", "unmatched"),
        ("Seizure", "expert seizure", "other"),
    ],
)
def test_the_users_own_words_hold(text, seizure_text, meaning):
    assert judge(text, seizure_text).meaning == meaning


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("Seizure: Absence", ("absence", None, "")),
        ("sz_foc_ia_onset", ("sz_foc_ia", None, "")),
        ("sz_foc_a", ("sz_foc_a", None, "")),
        ("Seizure: EEG onset", ("seiz", None, "eeg")),
        ("Clinical sz #2 end", ("seiz", 2, "clinical")),
        ("sz end 45 s", ("seiz", None, "")),
        ("sz onset 10:32", ("seiz", None, "")),
    ],
)
def test_type_number_and_view(text, expected):
    verdict = judge(text)
    assert (verdict.type, verdict.number, verdict.view) == expected


def test_no_word_has_two_roles():
    entries = [entry for words in WORDS.values() for entry in set(fold(words).split())]
    assert sorted({entry for entry in entries if entries.count(entry) > 1}) == []
