"""ModelDB entries, each set up as its own scripts do it, up to the point where they would run.

Each function is called in the entry's folder, and returns the section at which the cell is read.
"""

import os
import re
from pathlib import Path

KEPT = []  # NEURON deletes what Python forgets


def opened(h, *files, then=(), until=None):
    """`until` cuts the last file short, where its runs or windows begin."""
    for file in files[: -1 if until else None]:
        h.load_file(file)
    if until:
        Path("cut_short.hoc").write_bytes(Path(files[-1]).read_bytes().partition(until.encode())[0])
        h.xopen("cut_short.hoc")
    for statement in then:
        assert h(statement), statement
    return h


def soma(h, *mechanisms, size=20):
    section = h.Section(name="soma")
    section.L = section.diam = size
    for mechanism in mechanisms:
        section.insert(mechanism)
    return section


def stimulated(h, section, amplitude, delay, duration):
    KEPT.append(clamp := h.IClamp(section(0.5)))
    clamp.amp, clamp.delay, clamp.dur = amplitude, delay, duration
    return section


def purkinje(h):
    section = soma(h, "naRsg", "kpkj", "kpkj2", "kpkjslow", "bkpkj", "cadiff", "cap", "lkpkj", "hpkj")
    section.ena, section.ek, h.tstop = 60, -88, 300
    return section


def bursting(h):
    h.xopen("sPYb_template")
    KEPT.append(cell := h.sPYb())
    h.celsius, h.v_init, h.tstop = 36, -70, 700
    return stimulated(h, cell.soma[0], 0.15, 100, 500)


def layer_3_pyramid(h):
    script = Path("demofig1.hoc").read_text().partition('xpanel("RunControl")')[0].rstrip("{ \n")
    Path("without_windows.hoc").write_text(re.sub(r"(?m)^\s*\{?sh[ .].*$", "", script).replace("nrngui", "stdrun"))
    h.xopen("without_windows.hoc")
    h.load_3dcell("cells/j8.hoc")
    h.st.amp, h.tstop = 0.1, 200
    return h.soma


def layer_5_pyramid(h):
    opened(h, "import3d.hoc", "models/L5PCbiophys3.hoc", "models/L5PCtemplate.hoc")
    KEPT.append(cell := h.L5PCtemplate("morphologies/cell1.asc"))
    h.v_init, h.tstop = -80, 160
    return stimulated(h, cell.soma[0], 0.793, 20, 300)


def poirazi(h):
    os.chdir("experiment/spike-train-attenuation")
    return opened(h, "bpap.hoc", until="// Create basic graphics").soma[0]


def axon_initial_segment(h):
    opened(h, "nrngui.hoc", then=["objref p", "p = new PWManager()"])
    return opened(
        h, then=['xopen("experiment/Pyramidal_Main.hoc")', 'xopen("experiment/Pyramidal/inject_soma.hoc")']
    ).soma


def coincidence_detector(h):
    script = Path("MSO_Zhouetal_2005.hoc").read_bytes()
    Path("unasked.hoc").write_bytes(re.sub(rb"xred\([^)]*\)", b"1", script))  # it asks for a seed
    return opened(h, "nrngui.hoc", "unasked.hoc").maincell.axon


EARLIER = {"48332": purkinje, "123623": bursting, "2488": layer_3_pyramid, "139653": layer_5_pyramid}
WORKED_ON = {
    "55035": lambda h: opened(h, "mosinit.hoc").soma[0],
    "2796": lambda h: opened(h, "mosinit.hoc", then=["tstop = 0", "runu()", "tstop = 90"]).soma[5],
    "82849": lambda h: opened(h, "mosinit.hoc", "curclamp.ses", "cvode.ses", then=["IClamp[0].amp = 0.12"]).soma,
    "3808": lambda h: opened(h, "mosinit.hoc", then=["create_graphs()", 'xopen("e5.par")']).soma,
    "112685": lambda h: opened(h, "mosinit.hoc").Golgi[0].soma,
    "8210": lambda h: opened(h, "mosinit.hoc", then=["soma set_stim(0.5, 0.16, 3, 40)"]).soma,
    "123897": axon_initial_segment,
    "20212": poirazi,
    "17664": lambda h: opened(h, "nrngui.hoc", "purkinje.hoc", "purkinje.ses").soma,
}
CHOSEN_UNSEEN = {
    "279": lambda h: opened(h, "mosinit.hoc", then=['xopen("tc200_cc.oc")']).soma,
    "17663": lambda h: opened(h, "mosinit.hoc", "re80_cc.oc").soma,
    "3673": lambda h: opened(h, "nrngui.hoc", "current.hoc", "fig3a.ses", then=["VoltageClamp.dur1 = 0"]).soma,
    "2487": lambda h: opened(h, "mosinit.hoc", then=["Ifull = 1.6", "change_params()"]).soma,
    "3263": lambda h: opened(h, "mosinit.hoc", then=["runnbs()"]).soma,
    "74298": lambda h: opened(h, "sample.hoc", until="init()").SThcells[0].soma,
    "46839": lambda h: opened(h, "nrngui.hoc", "grc.hoc", then=["param5()", "stim0.amp = 0.012"]).cas(),
    "80769": lambda h: opened(h, "nrngui.hoc", "morphology_mechanisms.hoc", then=["tstop = 130"]).soma,
    "37857": lambda h: stimulated(h, opened(h, "mosinit.hoc", then=["set_Type1c()", "tstop = 150"]).a, 0.05, 5, 100),
    "101629": lambda h: opened(h, "mosinit.hoc", then=["proc run() {}", "fig9b()"]).soma[0],
}
WITH_INPUTS = {
    "144541": lambda h: opened(h, "mosinit.hoc", then=["for z = 0, 49 { nc[z].weight = 0.35e-3 }"]).soma[0],
    "19746": lambda h: opened(h, "nrngui.hoc", "mosinit.hoc").cas(),
    "53869": coincidence_detector,
    "124043": lambda h: opened(h, "mosinit.hoc", then=["gmaxS = 1", "gmaxE = 0.5", "gmaxI = 1", "c_gmax()"]).cas(),
    "116835": lambda h: opened(h, "mosinit.hoc", then=["HomogeneousMf()", "NumSin = 3", "UpDateMossyO()"]).cas(),
    "3454": lambda h: opened(h, "mosinit.hoc").cas(),
    "118631": lambda h: opened(h, "mosinit.hoc").soma,
}
GROUPS = {
    "Read since 0.2.0": EARLIER,
    "Used in building the import": WORKED_ON,
    "With synapses or noise": WITH_INPUTS,
    "Chosen unseen": CHOSEN_UNSEEN,
}
CELLS = {entry: build for group in GROUPS.values() for entry, build in group.items()}
