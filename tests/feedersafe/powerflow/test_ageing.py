import numpy as np
import pytest

from feedersafe.powerflow.ageing import TransformerHeat, ageing_rate

STEP_S = 30


def ours(loading, ambient_c):
    heat = TransformerHeat(loading[:1], np.empty((0, 1)), 60, ambient_c[0])
    hot_spot_c = [heat.hot_spot_c[0]]
    for load, air_c in zip(loading[1:], ambient_c[1:], strict=True):
        heat.carry(np.array([load]), air_c, STEP_S)
        hot_spot_c.append(heat.hot_spot_c[0])
    return heat, np.array(hot_spot_c)


def referee(loading, ambient_c):
    """Alliander's model of the same pole transformer: its hot spots, and the hours of life used."""
    pytest.importorskip("transformer_thermal_model")
    import pandas as pd
    from transformer_thermal_model.aging import days_aged
    from transformer_thermal_model.model import Model
    from transformer_thermal_model.schemas import InputProfile, UserTransformerSpecifications
    from transformer_thermal_model.schemas.thermal_model.initial_state import InitialLoad
    from transformer_thermal_model.transformer import DistributionTransformer, PaperInsulationType

    specifications = UserTransformerSpecifications(
        nom_load_sec_side=1,
        load_loss=4.3,
        no_load_loss=1,
        top_oil_temp_rise=55,
        winding_oil_gradient=25,
        hot_spot_fac=1,
        time_const_oil=180,
        time_const_windings=4,
        # IEC 60076-7 multiplies the winding's time constant by this, and IEEE C57.91 does not.
        winding_const_k22=1,
        amb_temp_surcharge=0,
    )
    profile = InputProfile.create(
        datetime_index=pd.date_range("2020-07-17", periods=len(loading), freq=f"{STEP_S}s"),
        load_profile=loading,
        ambient_temperature_profile=ambient_c,
    )
    start = InitialLoad(initial_load=loading[0])
    hot_spot_c = Model(profile, DistributionTransformer(specifications), start).run()
    hot_spot_c = hot_spot_c.hot_spot_temp_profile
    return hot_spot_c.to_numpy(), 24 * days_aged(hot_spot_c, PaperInsulationType.THERMAL_UPGRADED)


def test_a_day_of_steps_agrees_with_transformer_thermal_model():
    loading = np.random.default_rng(0).uniform(0.2, 1.8, 72).repeat(40)
    ambient_c = 28 - 8 * np.cos(np.linspace(0, 2 * np.pi, len(loading)))
    heat, hot_spot_c = ours(loading, ambient_c)
    expected_c, expected_h = referee(loading, ambient_c)
    assert hot_spot_c == pytest.approx(expected_c, abs=1e-6)
    assert heat.hottest_c[0] == pytest.approx(expected_c.max())
    assert heat.ageing_h[0] == pytest.approx(expected_h, rel=0.002)


def test_the_nameplates_load_at_30_c_uses_an_hour_of_life_in_an_hour():
    heat, hot_spot_c = ours(np.ones(121), np.full(121, 30.0))
    assert hot_spot_c == pytest.approx(110)
    assert heat.ageing_h[0] == pytest.approx(1)
    # As in the loading guide's table of ageing factors.
    assert ageing_rate(np.array([120.0, 140.0])) == pytest.approx([2.71, 17.2], rel=0.002)


def test_the_hour_before_the_start_warms_the_oil_but_uses_no_life():
    usual = np.array([0.7, 0.7])
    heat = TransformerHeat(usual, np.full((60, 2), [0.7, 1.5]), 60, 35.0)
    assert heat.hot_spot_c == pytest.approx([85, 136], abs=1)
    assert not heat.ageing_h.any()
