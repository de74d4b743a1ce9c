"""Names that EPRI's OpenDSS 10.1 has, and this engine does not."""


def _set(words: str) -> frozenset[str]:
    return frozenset(words.split())


_CLASSES = _set("windgen fmonitor generic5 pycontrol")
_COMMANDS = _set("""
    tear_circuit fncspublish aggregateprofiles usermanual gis readefieldhdf check4updates firstobj
    nextobj countobj activeobj classmembers
""")
_OPTIONS = _set("""
    opendssviewer dssvinstalled coverage num_subcircuits adiakoptics linkbranches gisinstalled
    giscoords giscolor gisthickness usemylinkbranches ignoregenqlimits ncimqgain statevar pypath
    iternumber ctrliternumber injcurrent iterminal yprim integrationflag
""")
_PROPERTIES = {
    "loadshape": _set("mode"),
    "cndata": _set("semiconlayer"),
    "linespacing": _set("detailed eqdistphph eqdistphn avgphaseheight avgneutralheight"),
    "linegeometry": _set("conductors"),
    "line": _set("epsrmedium heightoffset heightunit conductors"),
    "transformer": _set("bhpoints bhcurrent bhflux"),
    "autotrans": _set("xfmrcode bhpoints bhcurrent bhflux"),
    "regcontrol": _set("idle idlereverse idleforward fwdthreshold"),
    "fuse": _set("curvemultiplier interruptingrating"),
    "swtcontrol": _set("ratedcurrent"),
    "espvlcontrol": _set("forecast"),
    "monitor": _set("tf"),
    "recloser": _set("""
        phfastcurve phslowcurve gndfastcurve gndslowcurve phfastpickup gndfastpickup phslowpickup
        gndslowpickup phinst gndinst resettime mechanicaldelay tdgndfast tdphslow tdgndslow
        singlephtrip singlephlockout lock eventlog debugtrace ratedcurrent interruptingrating
    """),
}


def if_later(name: str, kind: str = "") -> str:
    """What to say of an unknown name if it is one of these, or else nothing.

    `kind` is the class, for a property.
    """
    known = _PROPERTIES.get(kind.lower(), ()) if kind else _CLASSES | _COMMANDS | _OPTIONS
    if name.lower() not in known:
        return ""
    return (
        f"{name} needs a later OpenDSS than this engine (DSS C-API 0.14.5): leave it out, or "
        "model it in another way"
    )
