"""Small random OpenDSS scripts with earthing, generators, shapes and controls. Nothing here uses sdpflow."""

import random
from dataclasses import dataclass, field


@dataclass
class RandomScript:
    lines: list[str] = field(default_factory=list)
    files: dict[str, str] = field(default_factory=dict)
    mode: str = "daily"
    step_minutes: float = 60
    start_hour: float = 0
    steps: int = 6

    def write(self, folder):
        for name, text in self.files.items():
            (folder / name).write_text(text)
        (folder / "master.dss").write_text("\n".join(self.lines) + "\n")
        return folder / "master.dss"


@dataclass
class Place:
    """A bus where elements may stand, with the node that they return through and the kW that suits it."""

    bus: str
    kv_ll: float
    neutral: int
    kw: float


class _Writer:
    def __init__(self, seed):
        self.random = random.Random(seed)
        self.script = RandomScript()
        self.places = []
        self.count = 0

    def add(self, line):
        self.script.lines.append(line)

    def name(self):
        self.count += 1
        return f"e{self.count}"

    def number(self, low, high):
        return round(self.random.uniform(low, high), 4)

    def pick(self, *choices):
        return self.random.choice(choices)

    def maybe(self, chance, text):
        return f" {text}" if self.random.random() < chance else ""

    def values(self, count, low, high):
        return [self.number(low, high) for _ in range(count)]

    def array(self, values):
        """Written out, or as a column of a file that has empty and quoted cells."""
        if self.random.random() < 0.7:
            return "[" + " ".join(map(str, values)) + "]"
        before = self.pick("1,,", '"a day",2,', "7\t8\t", ",,")
        cell = self.pick("{}", '"{}"', " {} ")
        file = f"{self.name()}.csv"
        rows = [before + (cell.format(value) if value else "") + ",9" for value in values]
        if "\t" in before or not any(values):
            rows = [before + str(value) for value in values]
        self.script.files[file] = "a,b,c\n" + "\n".join(rows) + "\n"
        return f"(file={file}, col=3, header=yes)"

    def timing(self):
        points = self.random.randint(2, 8)
        if self.random.random() < 0.25:
            hours = sorted(self.random.sample([0.25 * k for k in range(1, 40)], points))
            return points, f"npts={points} interval=0 hour={hours}".replace(",", "")
        return points, f"npts={points} " + self.pick("interval=1", "interval=1", "minterval=30", "interval=2")

    def shape(self, low, high, actual=None, zeros=True):
        """Define a load shape, and return the property that names it."""
        name = self.name()
        points, timing = self.timing()
        p = [value * (actual or 1) for value in self.values(points, low, high)]
        if zeros and self.random.random() < 0.3:
            p[self.random.randrange(points)] = 0
        q = [value * (actual or 1) for value in self.values(points, -0.3, 0.6)]
        text = f"new loadshape.{name} {timing} mult={self.array(p)}" + self.maybe(0.3, f"qmult={self.array(q)}")
        self.add(text + (" useactual=yes" if actual else ""))
        return f"{self.pick('daily', self.script.mode, self.script.mode)}={name}"

    def medium_voltage(self):
        self.add(f"new circuit.random basekv=12.47 pu={self.number(0.97, 1.05)} bus1=head mvasc3=200 mvasc1=210")
        self.add("new linecode.mv nphases=3 r1=0.3 x1=0.6 r0=0.7 x0=1.8 c1=10 c0=5 units=km")
        self.add("new transformer.reg buses=[head top] kvs=[12.47 12.47] kvas=[9000 9000] xhl=0.5 %loadloss=0.05")
        if self.random.random() < 0.3:
            self.add(f"new regcontrol.reg transformer=reg winding=2 vreg={self.number(118, 124)} band=2 ptratio=60")
        self.add(f"new line.one bus1=top bus2=a linecode=mv length={self.number(0.5, 4)} units=km")
        self.add(f"new line.two bus1=a bus2=b linecode=mv length={self.number(0.5, 4)} units=km")
        self.places += [Place("a", 12.47, 0, 400), Place("b", 12.47, 0, 400)]
        if self.random.random() < 0.3:
            self.add("new capacitor.bank bus1=b kv=12.47 kvar=300")
            limits = f"onsetting={self.number(117, 123)} offsetting=129"
            self.add(f"new capcontrol.bank capacitor=bank element=line.two type=voltage ptratio=60 {limits}")
        if self.random.random() < 0.25:
            actual = self.pick(None, None, 7.2)
            self.add("edit vsource.source " + self.shape(0.96, 1.04, actual, zeros=False))

    def low_voltage(self):
        """Two spans of four wires. The fourth is earthed in one of many ways, or floats."""
        star = self.pick(0, 0, 4, 4)
        wire = [self.pick(0, 4) if star == 0 else 4, self.pick(0, 4, 4), self.pick(0, 4, 4)]
        rneut = star == 4 and self.maybe(0.3, f"wdg=2 rneut={self.number(0.1, 10)} xneut={self.pick(0, 1)}")
        rating = "conns=[delta wye] kvs=[12.47 0.4] kvas=[250 250] xhl=4 %loadloss=1"
        self.add(f"new transformer.lv buses=[b lv.1.2.3.{star}] {rating}{rneut or ''}")
        buses = ["lv", "mid", "end"]
        earthed = 0 in wire or bool(rneut)
        for bus, node in zip(buses, wire, strict=True):
            if node and (self.random.random() < 0.3 or (star == 4 and not earthed and bus == "end")):
                ohms = f"r={self.number(0.1, 15)} x={self.pick(0, 0.5)}"
                self.add(f"new reactor.rod_{bus} phases=1 bus1={bus}.4 {ohms}")
                earthed = True
        charging = self.pick(300, 300, 0) if earthed else 300
        self.add("new linecode.lv nphases=4 units=km rmatrix=[0.37|0.05 0.37|0.05 0.05 0.37|0.05 0.05 0.05 0.45]")
        self.add("~ xmatrix=[0.78|0.70 0.78|0.68 0.70 0.78|0.72 0.69 0.66 0.78]")
        self.add("~ cmatrix=[{0}|{1} {0}|{1} {1} {0}|{1} {1} {1} {0}]".format(charging, -charging / 5))
        for k in (0, 1):
            ends = f"bus1={buses[k]}.1.2.3.{wire[k]} bus2={buses[k + 1]}.1.2.3.{wire[k + 1]}"
            self.add(f"new line.span{k} phases=4 {ends} linecode=lv length={self.number(0.02, 0.15)} units=km")
        returns = star == 4 or 0 in wire
        through_earth = star == 0 and self.random.random() < 0.5
        for bus, node in zip(buses[1:], wire[1:], strict=True):
            self.places.append(Place(bus, 0.4, node if returns and not through_earth else 0, 5))

    def connection(self):
        """Its properties, and the kW that suits it."""
        place = self.random.choice(self.places)
        first, second = self.random.sample([1, 2, 3], 2)
        kv = round(place.kv_ll * self.pick(1, 1, 1, 0.88, 1.13), 5)  # the last two put it outside its band
        choices = [
            f"phases=3 bus1={place.bus}.1.2.3.{place.neutral} kv={kv}",
            f"phases=3 bus1={place.bus}.1.2.3 conn=delta kv={kv}",
            f"phases=2 bus1={place.bus}.{first}.{second}.{place.neutral} kv={kv}",
            f"phases=1 bus1={place.bus}.{first}.{place.neutral} kv={kv / 3**0.5:.5f}",
            f"phases=1 bus1={place.bus}.{first}.{second} conn=delta kv={kv}",
        ]
        return self.random.choice(choices), round(place.kw * self.number(0.2, 1), 3)

    def power(self, kw):
        return f"kw={kw} " + self.pick(f"kvar={0.3 * kw:.4f}", "kvar=0", "pf=0.9", "pf=-0.95", "pf=1")

    def load(self):
        where, kw = self.connection()
        model = self.pick(1, 1, 2, 3, 4, 5, 6, 7, 8)
        text = f"model={model}" + " zipv=[0.3 0.2 0.5 0.5 0.1 0.3 0]" * (model == 8)
        text += self.maybe(0.15, "status=" + self.pick("fixed", "exempt"))
        parts = [self.pick(self.power(kw), self.power(kw), f"kw={kw}")]
        if self.random.random() < 0.8:
            parts.append(self.shape(0.1, 1.2, self.pick(None, None, kw)))
            self.random.shuffle(parts)
        self.add(f"new load.{self.name()} {where} {text} {' '.join(parts)}")

    def generator(self):
        where, kw = self.connection()
        text = f"{self.power(kw)} model={self.pick(1, 1, 2, 4, 5, 7)}" + self.maybe(0.1, "status=fixed")
        text += self.maybe(0.15, f"dispmode=loadlevel dispvalue={self.number(0.3, 1.1)}")
        if self.random.random() < 0.8:
            text += " " + self.shape(0.1, 1.4, self.pick(None, None, kw))
        self.add(f"new generator.{self.name()} {where} {text}")

    def inverter(self, kw):
        text = self.pick("", "", "pf=0.9", "pf=-0.85", f"kvar={0.4 * kw:.3f}", f"kvar={-0.4 * kw:.3f}")
        text += self.maybe(0.3, f"kvarmax={0.2 * kw:.3f}") + self.maybe(0.2, f"kvarmaxabs={0.1 * kw:.3f}")
        text += self.maybe(0.2, "wattpriority=yes") + self.maybe(0.1, "pfpriority=yes")
        text += self.maybe(0.2, "varfollowinverter=yes") + self.maybe(0.3, "effcurve=efficiency")
        return text + self.maybe(0.15, "model=2")

    def pv_system(self):
        where, kw = self.connection()
        name = self.name()
        text = f"kva={kw} pmpp={kw * self.pick(0.8, 1, 1.4):.4f} irradiance={self.pick(1, 1, 0.8, 0.1)}"
        text += f" {self.inverter(kw)}" + self.maybe(0.4, "%cutin=35 %cutout=10") + self.maybe(0.15, "%pmpp=60")
        if self.random.random() < 0.85:
            text += " " + self.shape(0, 1.1)
        if self.random.random() < 0.3:
            points, timing = self.timing()
            self.add(f"new tshape.{name} {timing} temp={self.array(self.values(points, 5, 70))}")
            text += f" p-tcurve=heat t{self.pick('daily', self.script.mode)}={name}"
        self.add(f"new pvsystem.{name} {where} {text}")
        if self.random.random() < 0.15:
            self.add(f"new invcontrol.{name} derlist=[pvsystem.{name}] mode=voltvar vvc_curve1=droop deltaq_factor=0.2")

    def storage(self):
        where, kw = self.connection()
        text = f"kwrated={kw} kva={kw * self.pick(1, 1.3):.4f} kwhrated={kw * self.pick(1, 3, 20):.3f}"
        text += f" %stored={self.pick(20, 50, 100)} {self.inverter(kw)} "
        text = text.replace(" model=2", "")  # its charge would hang on its voltage, which a day does not follow
        match self.pick("follow", "follow", "trigger", "state"):
            case "follow":
                text += "dispmode=follow " + self.shape(-1, 1)
            case "trigger":
                text += "chargetrigger=0.4 dischargetrigger=0.7 " + self.shape(0, 1)
            case "state":
                text += self.pick("state=discharging %discharge=60", "state=charging", "state=idling")
        self.add(f"new storage.{self.name()} {where} {text}")


def random_script(seed):
    writer = _Writer(seed)
    script = writer.script
    script.mode = writer.pick("daily", "daily", "yearly")
    script.step_minutes = writer.pick(60, 60, 60, 15, 90)
    script.start_hour = writer.pick(0, 0, 2.5, 30)
    writer.medium_voltage()
    writer.low_voltage()
    writer.add("new xycurve.efficiency npts=4 xarray=[0.1 0.2 0.4 1] yarray=[0.86 0.9 0.93 0.97]")
    writer.add("new xycurve.heat npts=4 xarray=[0 25 75 100] yarray=[1.2 1 0.8 0.6]")
    writer.add("new xycurve.droop npts=4 xarray=[0.5 0.95 1.05 1.5] yarray=[0.3 0.3 -0.3 -0.3]")
    writer.add("new load.base bus1=a kv=12.47 kw=200 kvar=60 " + writer.shape(0.3, 1))
    for _ in range(writer.random.randint(1, 3)):
        writer.load()
    for _ in range(writer.random.randint(1, 3)):
        writer.pick(writer.generator, writer.pv_system, writer.pv_system, writer.storage)()
    if options := writer.maybe(0.25, "loadmult=0.8") + writer.maybe(0.25, "genmult=0.7") + writer.maybe(0.1, "year=3"):
        writer.add("set" + options)
    writer.add("set voltagebases=[12.47 0.4]")
    writer.add("calcvoltagebases")
    return script
