from qttcompile.factorizer.forms import Form, Remainder


def test_terms_that_cancel_are_gone():
    form = Form((("i", 2), ("j", -1)), 3).plus(Form((("j", 1),), 4))
    assert (form, form.leaves()) == (Form((("i", 2),), 7), ["i"])


def test_its_text_is_python_with_the_same_value():
    form = Form(((Remainder(Form((("i", 3),), -1), 5, 1), -2), ("j", 1)), -4)
    value = eval(str(form), {"indices": lambda names: {"i": 10, "j": 7}[names[0]]})
    assert value == -2 * ((3 * 10 - 1) % 5) + 7 - 4
