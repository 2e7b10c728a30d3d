from jaxsrf._base.descriptions import Table


def test_text_is_aligned():
    table = Table(
        "Title", ["name", "value"], [["a", 0.5], ["long name", float("nan")]], ["Note."]
    )
    assert str(table).splitlines() == [
        "Title",
        "name         value",
        "---------  -------",
        "a           0.5000",
        "long name      n/a",
        "Note.",
    ]


def test_users_text_stays_text_in_a_notebook():
    html = Table("<i>", ["<i>"], [["<i>"]], ["<i>"]).html()
    assert "<i>" not in html
    assert html.count("&lt;i&gt;") == 4
