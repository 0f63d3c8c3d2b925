"""The words of seizure notes, by the part that they play.

Entries are separated by spaces. `_` joins the words of a phrase, and `*` stands for any ending.
Case and accents do not matter. A word that is missing here leads to a refusal, not to a guess.
"""

from enum import Enum, auto


class Role(Enum):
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

WORDS = {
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
