from flask import Blueprint
from flask.typing import ResponseReturnValue

from app.models import db
from app.sample.models import Grant, IdentityCheck, Order, SurveyAnswer, TextMessage
from webhook_receiver import dashboard

bp = Blueprint("sample", __name__, template_folder="templates")
TABLES = {"grants": Grant, "checks": IdentityCheck, "texts": TextMessage, "answers": SurveyAnswer, "orders": Order}


@bp.get("/back-office")
def back_office() -> ResponseReturnValue:
    latest = {
        name: db.session.scalars(db.select(model).order_by(model.updated_at.desc()).limit(8)).all()
        for name, model in TABLES.items()
    }
    return dashboard.page("back_office.html", **latest)
