"""The public function `read_sbml`."""

import os
from pathlib import Path

import pyomo.environ as pyo

from mechfit._util.argument_rules import file_path
from mechfit._util.checked_calls import checked
from mechfit.interop.sbml.to_pyomo import PyomoModel
from mechfit.interop.sbml.translation import read_system


@checked(path=file_path)
def read_sbml(path: str | os.PathLike[str]) -> pyo.ConcreteModel:
    """Read a model in SBML Level 2 or 3. It needs the extra `petab`.

    Args:
        path: The file, which may be compressed with gzip.

    Returns:
        An ordinary Pyomo model over the time `t`, whose components are named by the file's identifiers. A constant is
        a mutable `Param`, and a species is a concentration unless it has only substance units. The model brings its
        events into every experiment.

    Raises:
        DataError: If the file cannot be read.
        ModelError: If it is not valid SBML, or uses something that is not supported, which the error names.

    Examples:
        A quantity that halves in each unit of time:

        >>> import pathlib, mechfit as mf
        >>> _ = pathlib.Path("decay.xml").write_text('''
        ... <sbml xmlns="http://www.sbml.org/sbml/level2/version4" level="2" version="4"><model>
        ...   <listOfParameters>
        ...     <parameter id="A" value="1" constant="false"/><parameter id="k" value="0.693147"/>
        ...   </listOfParameters>
        ...   <listOfRules><rateRule variable="A"><math xmlns="http://www.w3.org/1998/Math/MathML">
        ...     <apply><times/><cn>-1</cn><ci>k</ci><ci>A</ci></apply>
        ...   </math></rateRule></listOfRules>
        ... </model></sbml>''')
        >>> mf.simulate(mf.read_sbml("decay.xml"), mf.Experiment(times=[1, 2]))["A"].round(4).tolist()
        [0.5, 0.25]
    """
    return PyomoModel(read_system(Path(path))).model
