"""IDAES models for the examples: saponification of ethyl acetate in tanks, a tube and a plant, and a flash."""

import pyomo.environ as pyo
from idaes.core import FlowsheetBlock
from idaes.models.properties.activity_coeff_models.BTX_activity_coeff_VLE import BTXParameterBlock
from idaes.models.properties.examples.saponification_reactions import SaponificationReactionParameterBlock
from idaes.models.properties.examples.saponification_thermo import SaponificationParameterBlock
from idaes.models.unit_models import CSTR, PFR, Flash, Heater, Mixer, MomentumMixingType, Separator
from pyomo.network import Arc

FEED = {"H2O": 55388.0, "NaOH": 100.0, "EthylAcetate": 100.0, "SodiumAcetate": 1e-8, "Ethanol": 1e-8}
ARRHENIUS, ENERGY = "fs.reactions.arrhenius", "fs.reactions.energy_activation"


def saponification(**options):
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(**{"dynamic": False, **options})
    m.fs.properties = SaponificationParameterBlock()
    m.fs.reactions = SaponificationReactionParameterBlock(property_package=m.fs.properties)
    return m, {
        "property_package": m.fs.properties,
        "reaction_package": m.fs.reactions,
        "has_equilibrium_reactions": False,
        "has_heat_of_reaction": True,
    }


def feed(port):
    port.flow_vol.fix(1e-3)
    port.temperature.fix(303.15)
    port.pressure.fix(101325)
    for name, value in FEED.items():
        port.conc_mol_comp[:, name].fix(value)


def stirred_tank():
    m, packages = saponification()
    m.fs.tank = CSTR(**packages)
    feed(m.fs.tank.inlet)
    m.fs.tank.volume.fix(1.5e-3)
    return m


def tube():
    m, packages = saponification()
    m.fs.tube = PFR(**packages, finite_elements=20)
    feed(m.fs.tube.inlet)
    m.fs.tube.length.fix(0.5)
    m.fs.tube.area.fix(3e-3)
    return m


def dynamic_tank():
    """At first it is at its steady state."""
    m, packages = saponification(dynamic=True, time_set=[0, 10], time_units=pyo.units.s)
    m.fs.tank = CSTR(**packages, has_holdup=True)
    pyo.TransformationFactory("dae.collocation").apply_to(m.fs, nfe=10, ncp=3, wrt=m.fs.time)
    feed(m.fs.tank.inlet)
    m.fs.tank.volume.fix(1.5e-3)
    m.fs.fix_initial_conditions("steady-state")
    return m


def plant():
    """A heater, a tank, and a split that sends a third of the product back."""
    m, packages = saponification()
    fs, properties = m.fs, m.fs.properties
    fs.mixer = Mixer(
        property_package=properties, inlet_list=["feed", "recycle"], momentum_mixing_type=MomentumMixingType.none
    )
    fs.heater = Heater(property_package=properties)
    fs.tank = CSTR(**packages)
    fs.split = Separator(property_package=properties, outlet_list=["product", "recycle"])
    fs.mixed = Arc(source=fs.mixer.outlet, destination=fs.heater.inlet)
    fs.warm = Arc(source=fs.heater.outlet, destination=fs.tank.inlet)
    fs.reacted = Arc(source=fs.tank.outlet, destination=fs.split.inlet)
    fs.back = Arc(source=fs.split.recycle, destination=fs.mixer.recycle)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    feed(fs.mixer.feed)
    fs.mixer.outlet.pressure.fix(101325)
    fs.heater.heat_duty.fix(2e4)
    fs.tank.volume.fix(5e-3)
    fs.split.split_fraction[0, "recycle"].fix(1 / 3)
    made = fs.split.product.flow_vol[0] * fs.split.product.conc_mol_comp[0, "Ethanol"]
    fs.profit = pyo.Expression(expr=100 * made - 1e-5 * fs.heater.heat_duty[0] - 100 * fs.tank.volume[0])
    return m


def flash():
    """Benzene and toluene, with NRTL activity coefficients."""
    m = pyo.ConcreteModel()
    m.fs = FlowsheetBlock(dynamic=False)
    m.fs.properties = BTXParameterBlock(valid_phase=("Liq", "Vap"), activity_coeff_model="NRTL")
    m.fs.flash = Flash(property_package=m.fs.properties)
    inlet = m.fs.flash.inlet
    inlet.flow_mol.fix(1)
    inlet.temperature.fix(368)
    inlet.pressure.fix(101325)
    inlet.mole_frac_comp[0, :].fix(0.5)
    m.fs.flash.heat_duty.fix(0)
    m.fs.flash.deltaP.fix(0)
    for first, second, tau in (("benzene", "toluene", -0.9), ("toluene", "benzene", 1.4)):
        for name, same, mixed in (("alpha", 0, 0.3), ("tau", 0, tau)):
            m.fs.properties.component(name)[first, first].fix(same)
            m.fs.properties.component(name)[first, second].fix(mixed)
    return m
