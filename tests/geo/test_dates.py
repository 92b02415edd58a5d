"""One rule for dates: each cell is a span of time, in a column and in a filter."""

from datetime import date, datetime, timedelta

import geopandas as gpd
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from geograd import GeogradError, GeogradWarning, read_points
from geograd.common.errors import recording
from geograd.geo.dates import date_kind, date_spans

pytestmark = pytest.mark.filterwarnings("error::geograd.GeogradWarning")


def spans(*cells):
    return date_spans(pd.Series(cells, name="a"))


@pytest.mark.parametrize(
    ("cell", "start", "end"),
    [
        *(
            (cell, "2019-06-13", "2019-06-14")
            for cell in [
                *("2019-06-13", "2019/6/13", "2019.06.13", "20190613", 20190613, "13/06/2019"),
                *("6/13/2019", "13.6.2019", "13. 6. 2019", "13 Jun 2019", "June 13th, 2019"),
                *("13JUN2019", "13-Jun-19", "13.VI.2019", "Thu, 13 June 2019", "13. Juni 2019"),
                *("2019年6月13日", "13 de junio de 2019", date(2019, 6, 13), datetime(2019, 6, 13)),
            ]
        ),
        *(
            (cell, "2019-06-13 22:30", "2019-06-13 22:30:00.000001")
            for cell in [
                *("2019-06-13T22:30Z", "2019-06-13 22:30:00-04:00", "6/13/2019 10:30 PM"),
                *("20190613T2230", "2019/06/13 22:30:00+02", "2019-06-13 22:30 CEST"),
                pd.Timestamp("2019-06-13 22:30", tz="America/New_York"),
            ]
        ),
        *((cell, "2019-06", "2019-07") for cell in ["2019-06", "Jun 2019", "06/2019", "2019/06"]),
        *((cell, "2019", "2020") for cell in ["2019", 2019, 2019.0]),
        *(
            (c, "2018", "2020")
            for c in ["2018-2019", "2018/2019", "2018/19", "2018\u201319", "2018-19"]
        ),
        ("1999-00", "1999", "2001"),
        ("2019-06-10/2019-06-14", "2019-06-10", "2019-06-15"),
        ("2019-06-10/14", "2019-06-10", "2019-06-15"),
        ("2019-06-10/07-02", "2019-06-10", "2019-07-03"),
        ("2019-06/08", "2019-06", "2019-09"),
        ("10/06/2019 - 14/06/2019", "2019-06-10", "2019-06-15"),
        ("2019-W02", "2019-01-07", "2019-01-14"),
        ("2019Q2", "2019-04", "2019-07"),
        (2019.5, "2019-07-02 12:00", "2019-07-02 12:00:00.000001"),
    ],
)
def test_a_cell_is_the_span_that_it_names(cell, start, end):
    found = spans(cell, None)
    assert found.iloc[0].tolist() == [pd.Timestamp(start), pd.Timestamp(end)]
    assert found.iloc[1].isna().all()


@given(
    st.lists(st.dates(date(1990, 1, 1), date(2020, 1, 1)), max_size=6),
    st.sampled_from(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m/%d/%y", "%b %d, %Y"]),
)
def test_days_survive_any_spelling(days, form):
    days = [*days, date(1998, 5, 31)]
    assert spans(*(day.strftime(form) for day in days)).start.dt.date.tolist() == days


@given(st.text("0123456789-/.: TZwqjun²", max_size=22))
def test_any_text_is_a_span_or_a_clear_refusal(cell):
    try:
        found = spans(cell).dropna()
    except GeogradError as error:
        assert "Column 'a' holds" in str(error)
    else:
        assert (found.start < found.end).all()


@pytest.mark.parametrize(
    ("cells", "shown"),
    [
        ([2019, 0], "'0'"),
        ([2019, 9999], "'9999'"),
        ([98, 99], "'98'"),
        (["2019-02-30"], "'2019-02-30'"),
        (["03/04/2021"], "'03/04/2021'"),
        (["13/04/2021", "04/14/2021"], "'04/14/2021' and '13/04/2021'"),
        (["21-05-13", "21-05-30"], "'21-05-13'"),
        (["2010-11", "2011-12"], "'2010-11'"),
        ([44257], "44257"),
    ],
)
def test_a_doubtful_date_is_refused_with_its_cell(cells, shown):
    with pytest.raises(GeogradError, match=shown):
        spans(*cells)


def test_the_column_tells_a_season_from_a_month_and_a_century_is_noted():
    assert spans("2011-12", "2012-13").end[0] == pd.Timestamp("2013")
    assert spans("2011-12", "2012-01").end[0] == pd.Timestamp("2012")
    with recording() as notes:
        assert spans("31/05/98", "31/05/03").start.dt.year.tolist() == [1998, 2003]
    assert "two digits" in notes[0]


@pytest.mark.parametrize("cells", [["oak"], ["1.1", "1.10"], [1200, 2019], [44257], ["may", "x"]])
def test_other_columns_are_no_dates(cells):
    assert date_kind(pd.Series(cells)) is None


@pytest.fixture
def kept(tmp_path):
    def kept(cells, where, suffix="csv"):
        path = tmp_path / f"a.{suffix}"
        table = pd.DataFrame({"x": range(len(cells)), "y": 1, "a": cells})
        frame = gpd.GeoDataFrame(table, geometry=gpd.points_from_xy(table.x, table.y), crs=4326)
        writers = {"csv": table.to_csv, "xlsx": table.to_excel, "parquet": frame.to_parquet}
        writers.get(suffix, frame.to_file)(path)
        return read_points(path, where=where).x.tolist()

    return kept


MIXED = ["2015-06-12", "2019-06-12", "2019-06-12T10:30Z", "2019-06", "2019", "2019-06-10/14"]


@pytest.mark.parametrize(
    ("where", "rows"),
    [
        ("date(a) >= '2018-01-01'", [1, 2, 3, 4, 5]),
        ("a < '2019-01-01'", [0]),
        ("'2019-1-1' <= date(a)", [1, 2, 3, 4, 5]),
        ("a <= '2019-12-31'", [0, 1, 2, 3, 4, 5]),
        ("a <= '2019' AND a > 2015", [1, 2, 3, 4, 5]),
        ("a BETWEEN '2019-01' AND '2019-12'", [1, 2, 3, 4, 5]),
        ("strftime('%Y', a) = '2019'", [1, 2, 3, 4, 5]),
        ("a LIKE '2019-06%'", [1, 2, 3, 5]),
        ("a = '2019'", [4]),
    ],
)
def test_months_years_and_ranges_are_filtered_by_their_spans(kept, where, rows):
    assert kept(MIXED, where) == rows


@pytest.mark.parametrize(
    ("where", "rows", "straddling"),
    [
        ("a >= '2019-06-12'", [1, 2], 3),
        ("NOT a >= '2019-06-12'", [0], 3),
        ("date(a) = '2019-06-12'", [1, 2], 3),
        ("a BETWEEN '2019-06-01' AND '2019-06-30'", [1, 2, 3, 5], 1),
        ("strftime('%m', a) = '06'", [0, 1, 2, 3, 5], 1),
    ],
)
def test_rows_that_straddle_a_limit_are_counted(kept, where, rows, straddling):
    with pytest.warns(GeogradWarning, match=f"{straddling} rows have a span.*straddles"):
        assert kept(MIXED, where) == rows


def test_years_seasons_and_words_are_filtered_as_they_read(kept):
    assert kept([2017, 2018, 2019], "a >= '2018-01-01'") == [1, 2]
    assert kept([20171231, 20180101], "a >= '2018-01-01'") == [1]
    assert kept([20171231, 20180101], "a >= 20180101") == [1]
    assert kept([20171231, 20180101], "a = '2018-01-01'") == [1]
    assert kept(["2017-12-31 dawn", "2018-01-01 dusk"], "a >= '2018-01-01'") == [1]
    with pytest.raises(GeogradError, match="numbers such as 45421"):
        kept(["45421"], "a >= '2018-01-01'", "gpkg")
    with pytest.warns(GeogradWarning, match="no date, such as 'lost'"):
        assert kept(["lost", "lost", "2019-05-01"], "a > '2019-01-01'") == [2]
    assert kept(["2010-11", "2011-12", "2012-13"], "a >= '2011-12'") == [1, 2]
    assert kept(["2018-2019", "2019-2020"], "a != '2019-2020'") == [0]
    with pytest.warns(GeogradWarning, match="no date, such as 'spring'"):
        assert kept(["2019-05-01", "2019-05-02", "spring"], "a > '2019-05-01'") == [1]


@pytest.mark.parametrize("suffix", ["csv", "xlsx", "geojson", "gpkg", "parquet"])
def test_a_time_is_that_on_the_clock_in_every_format(kept, suffix):
    cells = ["2020-12-31T20:00:00-05:00", "2020-06-30T21:00:00-04:00", "2021-03-01T10:00:00-05:00"]
    if suffix in ("gpkg", "parquet"):
        cells = pd.to_datetime(cells, utc=True).tz_convert("America/New_York")
    assert kept(cells, "a < '2021-01-01'", suffix) == [0, 1]
    assert kept(cells, "date(a) = '2020-06-30'", suffix) == [1]
    assert kept(cells, "time(a) > '12:00'", suffix) == [0, 1]


def test_gdal_does_not_guess_the_dates_of_geojson(kept):
    assert kept(["12/06/19", "28/06/19"], "a < '2019-06-20'", "geojson") == [0]


DAYS = [datetime(2021, 3, 1) + timedelta(count) for count in range(90)]
FROM_MAY = list(range(61, 90))


def test_day_numbers_among_dates_are_read_aloud(kept):
    # 1 March 2021 is day 44256.
    cells = [44256 + n if n % 2 else f"{day:%Y-%m-%d}" for n, day in enumerate(DAYS)]
    with pytest.warns(GeogradWarning, match="44257.*2021-03-02"):
        assert kept(cells, "a >= '2021-05-01'") == FROM_MAY


@pytest.mark.parametrize("suffix", ["xlsx", "csv"])
@pytest.mark.parametrize("form", ["%d/%m/%Y", "%m/%d/%Y"])
def test_days_and_months_that_a_spreadsheet_swapped_are_changed_back(kept, suffix, form):
    cells = [d.strftime(form) if d.day > 12 else datetime(2021, d.day, d.month) for d in DAYS]
    with pytest.warns(GeogradWarning, match="'2021-01-03.*' was read as 2021-03-01"):
        assert kept(cells, "a >= '2021-05-01'", suffix) == FROM_MAY


def test_a_mixture_of_spellings_alone_is_not_swapped(kept):
    cells = [f"{day:%d/%m/%Y}" if n % 2 else f"{day:%Y-%m-%d}" for n, day in enumerate(DAYS)]
    assert kept(cells, "a >= '2021-05-01'") == FROM_MAY
    with pytest.warns(GeogradWarning, match="read as they stand"):
        assert spans("2021-03-04", "13/03/2021").start[0] == pd.Timestamp("2021-03-04")
