"""Tokens are UTF-8, whatever the database is."""

import pytest

from tests.support.cluster import Cluster
from tests.support.database import Database, Login
from tests.support.tokens import SECRET, claims_of, header_of, hs256, jwk_of, new_key, soon

HEADER = {"alg": "HS256", "kid": "clé"}


@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII", "UTF8"])
def test_text_beyond_ascii_goes_into_tokens_as_utf8_and_comes_back(cluster: Cluster, encoding: str) -> None:
    # In LATIN1 "éé" is shorter than "abc", and in UTF-8 longer, so jsonb orders them differently.
    claims = '{"éé": "Müller", "abc": 1, "größe": "café", "sub": "é"}'
    with cluster.new_database(f"ENCODING {encoding}") as db:
        db.create_app("bücher", issuer="ïss", tenant_claim="größe")
        db.call("add_tenant", "bücher", "café")
        token = db.one("SELECT bücher.jwt_sign(%s)", claims)
        assert {"éé": "Müller", "größe": "café", "iss": "ïss"}.items() <= claims_of(token).items()
        assert header_of(token)["kid"] == db.kid("current", "bücher", "café")
        assert db.reason(token, "bücher", require=claims) is None
        db.run("SELECT set_config('pg_jwt_keys.token', %s, false)", token)
        assert db.one("SELECT bücher.jwt_claim('éé'), bücher.jwt_has_claim('größe', 'café')") == ("Müller", True)
        db.call("revoke_subject", "bücher", "é")
        assert db.reason(token, "bücher") == "revoked"

        db.call("import_secret", "bücher", SECRET, kid="clé")
        assert db.call("verify", "bücher", hs256({"exp": soon(), "iss": "ïss"}, HEADER))["iss"] == "ïss"
        assert db.fails("42704", "jwks", "büro").message_primary == 'app "büro" does not exist'


def test_a_claim_that_latin1_cannot_hold_is_a_clear_refusal(cluster: Cluster) -> None:
    with cluster.new_database("ENCODING LATIN1") as db:
        db.create_app(issuer="me")
        db.call("import_secret", "shop", SECRET, kid="clé")
        token = hs256({"exp": soon(), "iss": "me", "name": "😀"}, HEADER)
        assert db.reason(token) == "invalid_claim"
        assert "encoding" in (db.fails("28000", "verify", "shop", token).message_detail or "")
        assert db.reason(hs256({}, HEADER | {"kid": "😀"})) == "unknown_key"
        verdicts = db.table("trust_jwks", "shop", {"keys": [jwk_of(new_key(), kid=kid) for kid in ("😀", "é")]})
        assert [verdict[:2] for verdict in verdicts] == [(None, "skipped"), ("é", "added")]


def test_bytes_that_are_not_utf8_in_sql_ascii_are_refused(cluster: Cluster) -> None:
    with cluster.new_database("ENCODING SQL_ASCII") as db:
        db.create_app()
        for sql in ("shop.jwt_sign(jsonb_build_object('name', E'\\xe9'))", "jwt.jwks(E'\\xe9')"):
            assert "UTF-8" in (db.sql_fails("22023", f"SELECT {sql}").message_primary or "")


def test_a_long_subject_in_an_event_is_cut_between_characters_in_sql_ascii(cluster: Cluster) -> None:
    subject = "€" * 200 + "x" * 300
    with cluster.new_database("ENCODING SQL_ASCII") as db:
        db.create_app(refresh_reuse_window="0")
        login = Login(*db.call("start_session", "shop", f'{{"sub": "{subject}"}}'))
        db.refresh(login)
        assert db.try_refresh(login.refresh) == "reused"
        whole = f"a refresh token was reused: ended session {login.id} of {subject}"
        assert db.one("SELECT detail FROM jwt.events WHERE action = 'refresh'") == whole[:500]


def test_a_token_from_a_file_with_a_byte_order_mark_works_everywhere(shop: Database) -> None:
    login, mark = shop.login(), "\ufeff"
    for text in (f"{mark}{login.access}\r\n", f"{mark}Bearer {login.access}", f"Bearer {mark}{login.access}"):
        assert shop.reason(text) is None
        assert shop.call("decode_unverified", text)[1] == shop.call("verify_with", text, shop.call("jwks", "shop"))
    assert (shop.reason(mark), shop.try_refresh(mark)) == ("missing", "missing")
    assert shop.reason(login.access + mark) == "malformed"
    login = shop.refresh(login._replace(refresh=f"{mark}{login.refresh}\r\n"))
    assert shop.call("logout", "shop", mark + login.refresh)
