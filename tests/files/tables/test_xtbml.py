import pytest

from capmodel.errors import InputError
from capmodel.files.tables.mortality import read_mortality
from tests.files.tables.files import saved


def table(description, rate, durations=None, axis="Age"):
    def defined(name, low, high):
        scale = f"<MinScaleValue>{low}</MinScaleValue><MaxScaleValue>{high}</MaxScaleValue>"
        return f'<AxisDef id="{name}"><AxisName>{name}</AxisName>{scale}</AxisDef>'

    axes = defined(axis, 60, 61) + (defined("Duration", *durations) if durations else "")
    values = f'<Values><Axis><Y t="60">{rate}</Y><Y t="61">1</Y></Axis></Values>'
    return f"<Table><MetaData><TableDescription>{description}</TableDescription>{axes}</MetaData>{values}</Table>"


def first_rate(folder, *parts, **options):
    return read_mortality(saved(folder, f"<XTbML>{''.join(parts)}</XTbML>", **options), "male")[1][0]


def test_one_of_several_tables_is_chosen_by_number_or_by_words(tmp_path, caplog):
    tables = table("Employee-Male", 0.1), table("Healthy Annuitant-Male", 0.2), table("Employee-Female", 0.3)
    assert [first_rate(tmp_path, *tables, table=each) for each in ("1", "healthy annuitant")] == [0.1, 0.2]
    assert not caplog.messages
    for choice in (None, "Employee", "4", "0"):
        with pytest.raises(InputError, match=r"Set `table` to one of: 1 \(Employee-Male\); 2 \(Healthy"):
            first_rate(tmp_path, *tables, table=choice)
    assert first_rate(tmp_path, *tables, table="female") == 0.3
    assert "is used for male lives" in caplog.text


@pytest.mark.parametrize(("select", "ultimate"), [((1, 2), None), ((1, 2), (3, 3)), ((1, 1), (2, 2)), ((1, 1), None)])
def test_a_select_table_gives_its_ultimate_rates_and_says_so(tmp_path, caplog, select, ultimate):
    assert first_rate(tmp_path, table("Select", 0.1, select), table("Ultimate", 0.2, ultimate)) == 0.2
    assert "select rates are not used" in caplog.text


@pytest.mark.parametrize(
    ("code", "kind"), [(5, "Termination Voluntary"), (22, "Projection Scale"), (80, "Claim Incidence")]
)
def test_other_content_does_not_pass_for_mortality(tmp_path, code, kind):
    with pytest.raises(InputError, match=f"'{kind}', not mortality"):
        first_rate(tmp_path, f'<ContentType tc="{code}">{kind}</ContentType>', table("", 0.1))


@pytest.mark.parametrize(
    ("part", "words"),
    [
        (table("", 0.1, axis="Duration"), "by age alone"),
        (table("", "NaN"), "age 60 is nan"),
        ("<Table>", "not an XTbML"),
    ],
)
def test_what_is_not_rates_by_age_is_refused(tmp_path, part, words):
    with pytest.raises(InputError, match=words):
        first_rate(tmp_path, part)


@pytest.mark.parametrize("encoding", ["shift_jis", "utf-16", "utf-8"])
def test_a_file_is_read_in_the_encoding_that_it_declares(tmp_path, caplog, encoding):
    text = f'<?xml version="1.0" encoding="{encoding}"?><XTbML>{table("年金", 0.1)}{table("死亡", 0.2)}</XTbML>'
    assert read_mortality(saved(tmp_path, text.encode(encoding), table="死亡"), "male")[1][0] == 0.2
    assert not caplog.messages
