"""Who may use an id under which a shared backend has stored something."""

import pytest

from rawproxy._exchange.ownership import first_foreign, is_of_background, owner_entries

from .contexts import TEAM, app_of, context


@pytest.mark.parametrize(
    ("key", "needed", "mentioned", "foreign"),
    [
        ("ci", ["of-ci"], ["of-ci"], None),
        ("ci", ["of-ci", "of-old"], [], "of-old"),
        ("ci", [], ["of-old"], "of-old"),
        ("ci", ["unknown"], [], "unknown"),
        ("ci", [], ["unknown"], None),
        ("old", ["unknown", "of-old"], [], None),
        ("old", ["of-ci"], [], "of-ci"),
    ],
)
async def test_an_id_is_its_makers_and_an_unknown_one_no_named_clients(
    key, needed, mentioned, foreign
):
    app = app_of(TEAM)
    for maker in ("ci", "old"):
        await app.store.put(owner_entries(context(app, maker), [f"of-{maker}"], False))
    assert await first_foreign(context(app, key), needed, mentioned) == foreign


@pytest.mark.parametrize(
    ("toml", "foreign"),
    [
        ("", None),
        ('server.client_keys = ["ci"]', None),
        ('server.client_keys = ["ci", "other"]', "id"),
        ('clients.ci.key = "ci"', "id"),
    ],
)
async def test_owners_matter_once_there_is_a_second_key_or_a_named_client(toml, foreign):
    app = app_of(toml)
    maker = context(app)
    maker.scope = "another"
    await app.store.put(owner_entries(maker, ["id"], False))
    assert await first_foreign(context(app), ["id"]) == foreign


async def test_a_slow_store_is_waited_for_to_learn_an_owner():
    ctx, asked = context(app_of(TEAM)), []

    async def get(keys, needed=False):
        asked.append(needed)
        return {}

    ctx.app.store.get = get
    await first_foreign(ctx, [])
    await first_foreign(ctx, ["id"])
    assert asked == [True]


@pytest.mark.parametrize("in_background", [True, False])
async def test_a_response_is_remembered_as_made_in_the_background_or_not(in_background):
    ctx = context(app_of(TEAM))
    await ctx.app.store.put(owner_entries(ctx, ["id"], in_background))
    assert await is_of_background(ctx, ["id"]) == in_background
