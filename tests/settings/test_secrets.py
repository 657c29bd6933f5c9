import pytest

from offnominal.settings.secrets import SecretError, read_password


def test_an_unset_variable_in_a_path_is_named(tmp_path, monkeypatch):
    monkeypatch.delenv("CREDENTIALS_DIRECTORY", raising=False)
    path = tmp_path / "$CREDENTIALS_DIRECTORY" / "dcs"
    with pytest.raises(SecretError, match=r"^\$CREDENTIALS_DIRECTORY is not set.*LoadCredential") as refusal:
        read_password(path, None)
    assert str(tmp_path) not in str(refusal.value)
    (tmp_path / "dcs").write_text("secret\n")
    monkeypatch.setenv("CREDENTIALS_DIRECTORY", str(tmp_path))
    assert read_password(path, None) == "secret"


def test_a_file_may_have_a_dollar_in_its_name(tmp_path):
    (tmp_path / "pa$sword").write_text("secret")
    assert read_password(tmp_path / "pa$sword", None) == "secret"
