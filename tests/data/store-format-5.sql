-- A store of format 5: a test, and its apply with a check step.
-- The samples have been deleted.
BEGIN TRANSACTION;
CREATE TABLE audit (
        id INTEGER PRIMARY KEY,
        at TEXT NOT NULL,
        who TEXT NOT NULL,
        via TEXT NOT NULL,
        loop TEXT,
        run TEXT,
        action TEXT NOT NULL,
        outcome TEXT NOT NULL,
        detail TEXT NOT NULL
    );
INSERT INTO "audit" VALUES(1,'2027-01-02T12:38:13.966+00:00','bumpless','service','TIC101','20270102-123813-9d02ef','start','asked','method overshoot, rule overshoot, controller pi');
INSERT INTO "audit" VALUES(2,'2027-01-02T12:38:14.545+00:00','bumpless','service','TIC101','20270102-123813-9d02ef','start','proposed','TIC101: proposed gain 1.07 and integral time 22.9 s. Predicted setpoint overshoot 5 %. Original settings restored.');
INSERT INTO "audit" VALUES(3,'2027-01-02T12:38:14.545+00:00','bumpless','service','TIC101','20270102-123813-9d02ef','apply','asked','⟦set verify⟧');
INSERT INTO "audit" VALUES(4,'2027-01-02T12:38:14.622+00:00','bumpless','service','TIC101','20270102-123813-9d02ef','apply','applied','TIC101: gain 1.07 and integral time 22.9 s are in the controller, and were read back. The loop was watched for 76 s. A check step of -5 overshot by 3% and settled in 10.1 s.');
CREATE TABLE changes (
        id INTEGER PRIMARY KEY,
        run TEXT NOT NULL REFERENCES runs,
        purpose TEXT NOT NULL,
        originals TEXT NOT NULL,
        opened_at TEXT NOT NULL,
        closed_at TEXT,
        ending TEXT
    , theirs TEXT NOT NULL DEFAULT '{}', undoes INTEGER REFERENCES changes, who TEXT, wiring TEXT, unclear TEXT NOT NULL DEFAULT '{}');
INSERT INTO "changes" VALUES(1,'20270102-123813-9d02ef','test','{"sp": 50.0, "gain": 0.3, "integral": 60.0, "derivative": 0.0, "mode": 1.0}','2027-01-02T12:38:13.982+00:00','2027-01-02T12:38:14.408+00:00','restored','{}',NULL,'bumpless','{"version": "0.1.0", "loop": {"connection": "plc", "profile": {"name": "generic-ideal", "description": "Ideal form; gain in % per %, times in seconds", "form": "ideal", "changes": "ramp", "gain": {"normalised": true}, "integral": {"unit": "s", "off": "zero"}, "derivative": {"unit": "s"}, "modes": {"manual": {"state": {"mode": 0.0}, "request": {"mode": 0.0}}, "auto": {"state": {"mode": 1.0}, "request": {"mode": 1.0}}}}, "action": "reverse", "sample_time_s": 0.25, "pv_range": [0.0, 100.0], "op_range": [0.0, 100.0], "p_on": "error", "setpoint_weight": 1.0, "setpoint_filter": false, "derivative_on": "pv", "sp_tracking": "optional", "tracks_in_manual": true, "leave_cascade": false, "limits": {"pv": [35.0, 65.0], "op": [0.0, 100.0], "max_step": 5.0, "max_duration_s": 1800.0}, "tags": {"pv": "pv", "sp": "sp", "op": "op", "gain": "gain", "integral": "integral", "derivative": "derivative", "manual_op": "manual_op", "mode": "mode", "permissive": "permissive"}}}','{}');
INSERT INTO "changes" VALUES(2,'20270102-123813-9d02ef','apply','{"gain": 0.3, "integral": 60.0, "derivative": 0.0, "mode": 1.0, "sp": 50.0}','2027-01-02T12:38:14.547+00:00','2027-01-02T12:38:14.621+00:00','kept','{}',NULL,'bumpless','{"version": "0.1.0", "loop": {"connection": "plc", "profile": {"name": "generic-ideal", "description": "Ideal form; gain in % per %, times in seconds", "form": "ideal", "changes": "ramp", "gain": {"normalised": true}, "integral": {"unit": "s", "off": "zero"}, "derivative": {"unit": "s"}, "modes": {"manual": {"state": {"mode": 0.0}, "request": {"mode": 0.0}}, "auto": {"state": {"mode": 1.0}, "request": {"mode": 1.0}}}}, "action": "reverse", "sample_time_s": 0.25, "pv_range": [0.0, 100.0], "op_range": [0.0, 100.0], "p_on": "error", "setpoint_weight": 1.0, "setpoint_filter": false, "derivative_on": "pv", "sp_tracking": "optional", "tracks_in_manual": true, "leave_cascade": false, "limits": {"pv": [35.0, 65.0], "op": [0.0, 100.0], "max_step": 5.0, "max_duration_s": 1800.0}, "tags": {"pv": "pv", "sp": "sp", "op": "op", "gain": "gain", "integral": "integral", "derivative": "derivative", "manual_op": "manual_op", "mode": "mode", "permissive": "permissive"}}}','{}');
CREATE TABLE fits (run TEXT PRIMARY KEY REFERENCES runs, points TEXT NOT NULL);
CREATE TABLE phases (
        run TEXT NOT NULL REFERENCES runs,
        time_s REAL NOT NULL,
        phase TEXT NOT NULL
    );
INSERT INTO "phases" VALUES('20270102-123813-9d02ef',0.0,'Checking that the loop is steady');
INSERT INTO "phases" VALUES('20270102-123813-9d02ef',15.0,'Switching to P-only');
INSERT INTO "phases" VALUES('20270102-123813-9d02ef',16.0,'Step 1: setpoint to 45, gain 0.3');
INSERT INTO "phases" VALUES('20270102-123813-9d02ef',31.25,'Moving to gain 1.2');
INSERT INTO "phases" VALUES('20270102-123813-9d02ef',48.5,'Moving to gain 1.84');
INSERT INTO "phases" VALUES('20270102-123813-9d02ef',63.25,'Waiting for the loop to settle');
INSERT INTO "phases" VALUES('20270102-123813-9d02ef',64.5,'Step 2: setpoint to 50, gain 1.84');
CREATE TABLE runs (
        id TEXT PRIMARY KEY,
        loop TEXT NOT NULL,
        location TEXT NOT NULL,
        method TEXT NOT NULL,
        started_at TEXT NOT NULL,
        noise_sd REAL,
        result TEXT
    , discarded_at TEXT, setup TEXT);
INSERT INTO "runs" VALUES('20270102-123813-9d02ef','TIC101','memory, gain at gain','overshoot','2027-01-02T12:38:13.968+00:00',1.1158855428338823601e-01,'{"format": 1, "run": "20270102-123813-9d02ef", "loop": "TIC101", "method": "overshoot", "rule": "overshoot", "ms": null, "detune": 1.0, "goal": null, "source_run": null, "outcome": "applied", "reason": null, "message": "TIC101: gain 1.07 and integral time 22.9 s are in the controller, and were read back. The loop was watched for 76 s. A check step of -5 overshot by 3% and settled in 10.1 s.", "remedies": [], "warnings": [], "test_warnings": [], "settings": {"kc": 1.0662578710924489, "ti_s": 22.875, "td_s": 0.0, "n": 10.0, "b": 1.0, "dead_time_s": 0.0}, "native": {"gain": 1.0662578710924489, "integral": 22.875, "derivative": 0.0}, "old_settings": {"kc": 0.3, "ti_s": 60.0, "td_s": 0.0, "n": 10.0, "b": 1.0, "dead_time_s": 0.0}, "old_native": {"gain": 0.3, "integral": 60.0, "derivative": 0.0}, "resolution": {}, "confirmed_profile": "b79b3a465fb6", "features": {"kc0": 1.837618722686596, "overshoot": 0.3480458363511188, "tp_s": 9.375, "b": 0.8629655417532667}, "model": {"num": [3.521379382752224], "den": [0.19432233620438824, 23.166705019044798, 1.0], "delay_s": 2.974741948182481}, "rough_model": null, "rival_models": [], "noise_sd": 0.11158855428338824, "tested_range": {"op": [46.47672030683684, 58.07758230647755], "pv": [45.57475427824594, 51.45686474608315]}, "predicted": {"old": {"stable": true, "op_noise": 0.03347656628501647, "ms": 1.120722190486103, "mt": 0.9999990197754539, "gain_margin": 11.469399232372158, "phase_margin_deg": 110.91649569662505, "delay_margin_s": 65.40265683455651, "iae": 200.0001796930558, "setpoint_overshoot": 0.0}, "new": {"stable": true, "op_noise": 0.1189821743284897, "ms": 1.598237414939301, "mt": 1.002636929143087, "gain_margin": 3.1147852010980794, "phase_margin_deg": 60.927090558685585, "delay_margin_s": 6.553325812011354, "iae": 21.453559747492644, "setpoint_overshoot": 0.04566223424135041}, "already_as_good": false}, "classic": null, "ppi": null, "verification": {"step": -5.0, "overshoot": 0.03412343007632766, "settling_s": 10.125, "iae_s": 7.005629280339331}, "recording": null, "check_by_hand": {}, "output_jump": null, "steps": 4, "elapsed_s": 161.0}',NULL,'{"version": "0.1.0", "loop": {"connection": "plc", "profile": {"name": "generic-ideal", "description": "Ideal form; gain in % per %, times in seconds", "form": "ideal", "changes": "ramp", "gain": {"normalised": true}, "integral": {"unit": "s", "off": "zero"}, "derivative": {"unit": "s"}, "modes": {"manual": {"state": {"mode": 0.0}, "request": {"mode": 0.0}}, "auto": {"state": {"mode": 1.0}, "request": {"mode": 1.0}}}}, "action": "reverse", "sample_time_s": 0.25, "pv_range": [0.0, 100.0], "op_range": [0.0, 100.0], "p_on": "error", "setpoint_weight": 1.0, "setpoint_filter": false, "derivative_on": "pv", "sp_tracking": "optional", "tracks_in_manual": true, "leave_cascade": false, "limits": {"pv": [35.0, 65.0], "op": [0.0, 100.0], "max_step": 5.0, "max_duration_s": 1800.0}, "tags": {"pv": "pv", "sp": "sp", "op": "op", "gain": "gain", "integral": "integral", "derivative": "derivative", "manual_op": "manual_op", "mode": "mode", "permissive": "permissive"}}}');
CREATE TABLE samples (
        run TEXT NOT NULL REFERENCES runs,
        time_s REAL NOT NULL,
        pv REAL NOT NULL,
        sp REAL NOT NULL,
        op REAL NOT NULL
    );
CREATE TABLE writes (
        id INTEGER PRIMARY KEY,
        change INTEGER NOT NULL REFERENCES changes,
        at TEXT NOT NULL,
        tag TEXT NOT NULL,
        previous REAL NOT NULL,
        value REAL NOT NULL,
        refused INTEGER NOT NULL DEFAULT 0,
        read_back REAL
    , settled INTEGER NOT NULL DEFAULT 0);
INSERT INTO "writes" VALUES(1,1,'2027-01-02T12:38:13.985+00:00','integral',60.0,0.0,0,0.0,1);
INSERT INTO "writes" VALUES(2,1,'2027-01-02T12:38:13.987+00:00','sp',50.0,45.0,0,45.0,1);
INSERT INTO "writes" VALUES(3,1,'2027-01-02T12:38:14.136+00:00','gain',0.3,0.4,0,0.4,1);
INSERT INTO "writes" VALUES(4,1,'2027-01-02T12:38:14.137+00:00','gain',0.4,0.5,0,0.5,1);
INSERT INTO "writes" VALUES(5,1,'2027-01-02T12:38:14.138+00:00','gain',0.5,0.6,0,0.6,1);
INSERT INTO "writes" VALUES(6,1,'2027-01-02T12:38:14.140+00:00','gain',0.6,0.7,0,0.7,1);
INSERT INTO "writes" VALUES(7,1,'2027-01-02T12:38:14.141+00:00','gain',0.7,0.8,0,0.8,1);
INSERT INTO "writes" VALUES(8,1,'2027-01-02T12:38:14.142+00:00','gain',0.8,0.9,0,0.9,1);
INSERT INTO "writes" VALUES(9,1,'2027-01-02T12:38:14.143+00:00','gain',0.9,0.975,0,0.975,1);
INSERT INTO "writes" VALUES(10,1,'2027-01-02T12:38:14.144+00:00','gain',0.975,1.05,0,1.05,1);
INSERT INTO "writes" VALUES(11,1,'2027-01-02T12:38:14.145+00:00','gain',1.05,1.125,0,1.125,1);
INSERT INTO "writes" VALUES(12,1,'2027-01-02T12:38:14.146+00:00','gain',1.125,1.2,0,1.2,1);
INSERT INTO "writes" VALUES(13,1,'2027-01-02T12:38:14.225+00:00','gain',1.2,1.41253957422886533557e+00,0,1.41253957422886533557e+00,1);
INSERT INTO "writes" VALUES(14,1,'2027-01-02T12:38:14.226+00:00','gain',1.41253957422886533557e+00,1.6250791484577304935e+00,0,1.6250791484577304935e+00,1);
INSERT INTO "writes" VALUES(15,1,'2027-01-02T12:38:14.227+00:00','gain',1.6250791484577304935e+00,1.83761872268659609552e+00,0,1.83761872268659609552e+00,1);
INSERT INTO "writes" VALUES(16,1,'2027-01-02T12:38:14.303+00:00','sp',45.0,50.0,0,50.0,1);
INSERT INTO "writes" VALUES(17,1,'2027-01-02T12:38:14.404+00:00','gain',1.83761872268659609552e+00,1.32702212170432720661e+00,0,1.32702212170432720661e+00,1);
INSERT INTO "writes" VALUES(18,1,'2027-01-02T12:38:14.405+00:00','gain',1.32702212170432720661e+00,8.14401530144974850067e-01,0,8.14401530144974850067e-01,1);
INSERT INTO "writes" VALUES(19,1,'2027-01-02T12:38:14.406+00:00','gain',8.14401530144974850067e-01,5.5750454995554121762e-01,0,5.5750454995554121762e-01,1);
INSERT INTO "writes" VALUES(20,1,'2027-01-02T12:38:14.407+00:00','gain',5.5750454995554121762e-01,0.3,0,0.3,0);
INSERT INTO "writes" VALUES(21,1,'2027-01-02T12:38:14.407+00:00','integral',0.0,60.0,0,60.0,0);
INSERT INTO "writes" VALUES(22,2,'2027-01-02T12:38:14.548+00:00','integral',60.0,22.875,0,22.875,1);
INSERT INTO "writes" VALUES(23,2,'2027-01-02T12:38:14.549+00:00','gain',0.3,1.06625787109244885009e+00,0,1.06625787109244885009e+00,1);
INSERT INTO "writes" VALUES(24,2,'2027-01-02T12:38:14.566+00:00','sp',50.0,45.0,0,45.0,1);
INSERT INTO "writes" VALUES(25,2,'2027-01-02T12:38:14.593+00:00','sp',45.0,50.0,0,50.0,1);
CREATE INDEX samples_of_run ON samples (run);
CREATE INDEX writes_of_change ON writes (change)
    ;
CREATE INDEX runs_of_loop ON runs (loop);
CREATE INDEX changes_of_run ON changes (run);
CREATE INDEX open_changes ON changes (id) WHERE closed_at IS NULL
    ;
COMMIT;
PRAGMA user_version = 5;
