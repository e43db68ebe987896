"""Lists the words that headers are made of, in lower case and without accents.

Two words that follow each other are also looked up as one, so "setpoint" finds "Set Point".
"""

from enum import StrEnum


class Word(StrEnum):
    """Names a role word. SP, PV and OP mean the same everywhere; the rest depend on context."""

    SP = "sp"
    PV = "pv"
    OP = "op"
    OUTPUT = "output"
    CV = "cv"
    MV = "mv"
    CO = "co"
    TARGET = "target"
    ACTUAL = "actual"
    INPUT = "input"
    ACTUATOR = "actuator"
    W = "w"
    R = "r"
    X = "x"
    Y = "y"
    U = "u"


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


_SPELLINGS = {
    Word.SP: "sp sv setp setpt spt stpt setpoint setvalue wsp sollwert soll fuhrungsgrosse "
    "consigne consigna wartosczadana borvarde уставка задание 设定 给定 設定 目標値 설정",
    Word.PV: "pv meas processvalue processvariable procesvalue measuredvalue controlledvariable "
    "scaledinput istwert regelgrosse messwert mesure medida medicion misura arvarde измерение "
    "测量 过程值 測定 測量 現在値 측정 현재값",
    Word.OP: "op lmn cveu controlleroutput controloutput pidoutput pidout controlsignal "
    "manipulatedvariable manipulatedvalue stellgrad stellwert stellgrosse reglerausgang commande "
    "управление 操作量 阀位 조작량",
    Word.OUTPUT: "out output outp ausgang sortie salida saida uscita uitgang wyjscie utsignal "
    "выход 输出 輸出 出力 출력",
    Word.CV: "cv controlvariable",
    Word.MV: "mv",
    Word.CO: "co",
    Word.TARGET: "set target ref reference referencia riferimento desired",
    Word.ACTUAL: "actual measured measurement feedback ist",
    Word.INPUT: "input eingang entree entrada ingresso вход 输入 入力",
    Word.ACTUATOR: "valve ventil vanne valvula valvola клапан pwm duty heater damper control "
    "heatingdemand",
}
WORDS = {spelling: word for word, text in _SPELLINGS.items() for spelling in text.split()}
LETTERS = {word.value: word for word in (Word.W, Word.R, Word.X, Word.Y, Word.U)}
WEAK = (Word.TARGET, Word.ACTUAL, Word.INPUT, Word.ACTUATOR)
OUTPUTS = (Word.OP, Word.OUTPUT, Word.CV, Word.MV, Word.CO, Word.ACTUATOR)

QUALITY = _words(
    "quality qual qualitat qualite calidad opcquality status statuscode sts validity valid 质量"
)
NOT_THE_SIGNAL = QUALITY | _words(
    "hi lo high low hh ll hl max min lim limit hlm llm alarm alm mode flag ofl bad fault fail ok "
    "err error dev deviation diff track trk man manual auto enable enabled en sel rate ramp gain "
    "bias scale range span unit units desc description state p i d kp ki kd term model sim pred "
    "predicted fit std stddev"
)
FILLER = _words("value valuey val y wert valeur valor avg average mean eu percent pct in int per f")
QUANTITIES = _words(
    "t temp temperature temperatur temperatura flow level pressure press speed rpm ph voltage "
    "current durchfluss druck fullstand niveau debit pression caudal nivel presion "
    "humidity velocity velocidad vitesse drehzahl geschwindigkeit "
    "温度 流量 液位 压力"
)
TIME = _words(
    "time timestamp datetime date stamp elapsed epoch tstamp timestring xvalue zeit uhrzeit datum "
    "zeitstempel zeitpunkt temps heure horodatage tiempo hora fecha tempo tijd tid czas tout "
    "uptime runtime millis micros время дата 时间 時間 時刻 日時 日期 시간"
)
COUNTERS = _words("index idx sample samples row no nr n k i id count record scan step unnamed seq")
TAGS = _words(
    "tag tagname tagpath tagid tagindex name varname variable item itemid point pointname path "
    "signal channel parameter param attribute field pen loop controller nodeid key sensor "
    "messstelle 位号"
)
LOOPS = _words("loop loopname loopid tag tagname controller regler regelkreis 位号")
VALUE_HEADERS = _words("value varvalue val floatvalue wert valeur valor reading значение 值 数值")

MODE = _words("mode modus modo betriebsart automan manauto режим 模式 モード")
AUTO = _words("auto aut automatic automatik automatico automatique авто автомат 自动 自動 자동")
MANUAL = _words("man manual manuell manuel manuale hand handbetrieb ручной 手动 手動 수동")
NEGATIONS = _words("not no off disable disabled")
MODE_FILLER = NEGATIONS | _words(
    "on enable enabled en active actual act blk is in sts status state flag bit cv column pid ctrl "
    "control controller loop operating b x e n i f r q"
)
"""What a mode column's header may hold besides the loop's name."""
CASCADE = _words("c cas casc cascade kaskade rcas bcas rsp 串级")
AUTO_STATES = AUTO | CASCADE | _words("a ratio closedloop")
MANUAL_STATES = MANUAL | _words(
    "m h iman lo oos os rout ddc prd track trk tracking hold override off aus stop standby "
    "inactive openloop outofservice tune tuning autotune pretuning"
)
"""The modes in which someone or something else than the PID law sets the output."""
