(* Puts a loop back as it was if Bumpless falls silent in the middle of a test or an apply.

   IEC 61131-3 Structured Text, standard language only. Call one instance for each loop, in every
   cycle and before the PID block, and name HEARTBEAT and ARM in the site file's tags:

       Guard(HEARTBEAT := TIC101_Beat, ARM := TIC101_Arm,
             SP := TIC101_SP, GAIN := TIC101_Gain, TI := TIC101_Ti, TD := TIC101_Td);

   ARM has one bit for each value that Bumpless may change: 1 SP, 2 GAIN, 4 TI and 8 TD. This block
   saves the values and answers by adding 128. Bumpless then changes HEARTBEAT twice a second.
   If the PID's values outlast a restart, make ARM retentive too. *)
FUNCTION_BLOCK BumplessWatchdog
VAR_INPUT
    HEARTBEAT : WORD;
    TIMEOUT : TIME := T#10s;  (* Keep it above 5 s, and above twice the connection's timeout_s. *)
END_VAR
VAR_IN_OUT
    ARM : WORD;
    SP : REAL;
    GAIN : REAL;
    TI : REAL;
    TD : REAL;
END_VAR
VAR_OUTPUT
    TRIPPED : BOOL;  (* For an alarm. Stays set until Bumpless arms the block again. *)
END_VAR
VAR RETAIN
    Armed : BOOL;
    SavedSp : REAL;
    SavedGain : REAL;
    SavedTi : REAL;
    SavedTd : REAL;
END_VAR
VAR
    Quiet : BOOL;
    LastBeat : WORD;
    LastSp : REAL;
    LastGain : REAL;
    LastTi : REAL;
    LastTd : REAL;
    Silence : TON;
END_VAR

Quiet := HEARTBEAT = LastBeat;

IF ARM = WORD#0 THEN
    Armed := FALSE;
ELSIF NOT Armed OR ((ARM AND WORD#128) = WORD#0) THEN
    SavedSp := SP;
    SavedGain := GAIN;
    SavedTi := TI;
    SavedTd := TD;
    ARM := ARM OR WORD#128;
    Armed := TRUE;
    TRIPPED := FALSE;
    Quiet := FALSE;
END_IF;

(* A change after two silent seconds is not from Bumpless, and so it stays. *)
IF Armed AND Quiet AND (Silence.ET >= T#2s) THEN
    IF SP <> LastSp THEN ARM := ARM AND WORD#254; END_IF;
    IF GAIN <> LastGain THEN ARM := ARM AND WORD#253; END_IF;
    IF TI <> LastTi THEN ARM := ARM AND WORD#251; END_IF;
    IF TD <> LastTd THEN ARM := ARM AND WORD#247; END_IF;
END_IF;

Silence(IN := Armed AND Quiet, PT := TIMEOUT);

IF Silence.Q THEN
    IF (ARM AND WORD#1) <> WORD#0 THEN SP := SavedSp; END_IF;
    IF (ARM AND WORD#2) <> WORD#0 THEN GAIN := SavedGain; END_IF;
    IF (ARM AND WORD#4) <> WORD#0 THEN TI := SavedTi; END_IF;
    IF (ARM AND WORD#8) <> WORD#0 THEN TD := SavedTd; END_IF;
    ARM := WORD#0;
    Armed := FALSE;
    TRIPPED := TRUE;
END_IF;

LastBeat := HEARTBEAT;
LastSp := SP;
LastGain := GAIN;
LastTi := TI;
LastTd := TD;
END_FUNCTION_BLOCK
