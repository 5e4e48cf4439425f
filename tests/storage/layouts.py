"""One small history in many layouts. @0 and @1 stand for two times, a second apart."""

import bz2
import gzip

from tests.storage.helpers import T0

PLAIN = "Time,A.PV,A.SP\n2025-03-14 08:00:00,1.5,3\n2025-03-14 08:00:01,2.5,4\n"
EPOCH = int(T0.timestamp())

SAME = {
    "wide": PLAIN,
    "time last": "A.PV,A.SP,Time\n1.5,3,@0\n2.5,4,@1",
    "long": "Tag,Time,Value\nA.PV,@0,1.5\nA.PV,@1,2.5\nA.SP,@0,3\nA.SP,@1,4\n",
    "long without header": "A.PV;@0;1,5;Good\nA.SP;@0;3;Good\nA.PV;@1;2,5;Good\nA.SP;@1;4;Good\n",
    "long in German": "Messstelle;Zeit;Wert;Einheit\nA.PV;@0;1,5;m\nA.PV;@1;2,5;m\n"
    "A.SP;@0;3;m\nA.SP;@1;4;m",
    "long side by side": "Tag,Time,Value,Tag,Time,Value\nA.PV,@0,1.5,A.SP,@0,3\n"
    "A.PV,@1,2.5,A.SP,@1,4\n",
    "a row for each loop": "Loop,Time,PV,SP\nA,@0,1.5,3\nA,@1,2.5,4\n",
    "pairs": "Time,A.PV,Time,A.SP\n@0,1.5,@1,4\n@1,2.5,@0,3\n",
    "pairs named above": "A.PV,,A.SP,\nTimestamp,Value,Timestamp,Value\n@0,1.5,@0,3\n@1,2.5,@1,4\n",
    "pairs named over the time": "A.PV,,A.SP\n@0,1.5,@0,3\n@1,2.5,@1,4\n",
    "loop above its columns": ",Feed,\nTime,A.PV,A.SP\n@0,1.5,3\n@1,2.5,4\n",
    "units row": "Time,A.PV,A.SP\n,m3/h,%\n@0,1.5,3\n@1,2.5,4\n",
    "preamble with dates": "Report,Daily\nFrom,@0\nTo,@1\n\nTag,Time,Value\nA.PV,@0,1.5\n"
    "A.PV,@1,2.5\nA.SP,@0,3\nA.SP,@1,4\n",
    "padded title": "Trend,,\n,,\nTime,A.PV,A.SP\n@0,1.5,3\n,,\n@1,2.5,4\nTotal,4,7\n",
    "separator line": "sep=;\nTime;A.PV;A.SP;\n@0;1,5;3;\n@1;2,5;4;\n",
    "repeated header": "Time,A.PV,A.SP\n@0,1.5,3\nTime,A.PV,A.SP\n@1,2.5,4\n",
    "spaces and quotes": '"Time", "A.PV", "A.SP"\n"@0", "1.5", "3"\n"@1", "2.5", "4"\n',
    "aligned with spaces": "Time                 A.PV  A.SP\n@0  1.5   3\n@1  2.5   4\n",
    "bars": PLAIN.replace(",", "|"),
    "old Mac": PLAIN.replace("\n", "\r"),
    "commented header": "# " + PLAIN,
    "row numbers": ",Time,A.PV,A.SP\n0,@0,1.5,3\n1,@1,2.5,4\n",
    "newest first": "Time,A.PV,A.SP\n@1,2.5,4\n@0,1.5,3\n",
    "split": "Date\tTime\tA.PV\tA.SP\n14/03/2025\t8:00:00\t1,5\t3\n14/03/2025\t8:00:01\t2,5\t4\n",
    "local and UTC": "Local,UTC,A.PV,A.SP\n2025-03-14 09:00:00,@0,1.5,3\n"
    "2025-03-14 09:00:01,@1,2.5,4",
    "date with midnight": "Date,Time,A.PV,A.SP\n2025-03-14 00:00:00,08:00:00,1.5,3\n"
    "2025-03-14 00:00:00,08:00:01,2.5,4\n",
    "a date that is not the time": "Time,A.PV,Batch,Due,A.SP\n@0,1.5,@9,2025-01-01,3\n"
    "@1,2.5,@9,2025-01-01,4\n",
    "zone in header": PLAIN.replace("Time", "Time (UTC+1)").replace(" 08", " 09"),
    "epoch": f"time,A.PV,A.SP\n{EPOCH},1.5,3\n{EPOCH + 1},2.5,4\n",
    "epoch ns": f"_t_,A.PV,A.SP\n{EPOCH}000000000,1.5,3\n{EPOCH + 1}000000000,2.5,4\n",
    "day numbers": "Time,A.PV,A.SP\n45730.333333333,1.5,3\n45730.333344907,2.5,4\n",
    "Studio 5000": "Controller Name:,PLC\nTrend Name:,T\nStartTime:,03/14/2025,08:00:00;000\n\n"
    'Header:,Date,Time,"A.PV","A.SP"\nData,03/14/2025,08:00:00;000,1.5,3\n'
    "Data,03/14/2025,08:00:01;000,2.5,4\nStopTime:,03/14/2025,08:00:02;000\n",
    "Proficy": "* exported\n[Data]\nTagname,TimeStamp,Value,DataQuality\nA.PV,@0,1.5,Good\n"
    "* A.PV,@0,9,Good\nA.PV,@1,2.5,Good\nA.SP,@0,3,Good\nA.SP,@1,4,Good\n",
    "JSON lines": '{"time": "@0", "A.PV": 1.5, "A.SP": 3}\n{"time": "@1", "A.PV": 2.5, "A.SP": 4}',
    "JSON columns": '{"time": ["@0", "@1"], "A.PV": [1.5, 2.5], "A.SP": [3, 4]}',
    "compact dates": "Date,Time,A.PV,A.SP\n20250314,08:00:00,1.5,3\n20250314,08:00:01,2.5,4\n",
    "cut off": PLAIN + "@2,9",
    "gzip": gzip.compress(PLAIN.encode()),
    "bzip2": bz2.compress(PLAIN.encode()),
    **{name: PLAIN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
}


# With the setting that says which quality code is good.
CODED = {
    "IP.21": (
        "NAME,IP_TREND_TIME,IP_TREND_VALUE,IP_TREND_QSTATUS\n"
        "A.PV,14-MAR-25 08:00:00,1.5,0\nA.PV,14-MAR-25 08:00:01.0,2.5,2\n",
        "[0]",
    ),
    "AVEVA": (
        "DateTime,TagName,Value,Quality,QualityDetail,OPCQuality\n"
        "@0,A.PV,1.5,0,192,216\n@1,A.PV,2.5,1,24,24\n",
        "opc-da",
    ),
    "WinCC": (
        '"VarName";"TimeString";"VarValue";"Validity";"Time_ms"\n'
        '"A.PV";"14.03.2025 08:00:00";1,5;1;45730333333,3333\n'
        '"A.PV";"14.03.2025 08:00:01";2,5;0;45730333344,9074\n'
        '"$RT_OFF$";"14.03.2025 08:00:02";0;2;45730333356,4815\n"$RT_COUNT$";4;;;\n',
        "[1]",
    ),
    "OPC UA": (
        "Tag,Time,Value,StatusCode\nA.PV,@0,1.5,0x00960000\nA.PV,@1,2.5,1073741824",
        "opc-ua",
    ),
    "wide status": ("Time,A.PV,Status\n@0,1.5,0\n@1,2.5,4\n", "[0]"),
    "wide": ("Time,A.PV,A.PV Quality\n@0,1.5,192\n@1,2.5,0\n", "[192]"),
}
