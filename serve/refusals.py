"""Every way in which the server says no: a status, a reason for the metrics, and a sentence."""

from enum import StrEnum

from starlette.responses import JSONResponse


class Reason(StrEnum):
    BAD_REQUEST = "bad_request"
    UNAUTHORIZED = "unauthorized"
    FOREIGN_SITE = "foreign_site"
    NOT_FOUND = "not_found"
    WRONG_METHOD = "wrong_method"
    SLOW_UPLOAD = "slow_upload"
    BODY_TOO_LARGE = "body_too_large"
    TOO_MANY_IMAGES = "too_many_images"
    TOO_MANY_PIXELS = "too_many_pixels"
    NOT_MULTIPART = "not_multipart"
    BAD_IMAGE = "bad_image"
    NOT_FINITE = "not_finite"
    QUEUE_FULL = "queue_full"
    SLOW_ANSWER = "slow_answer"


STATUS = {
    Reason.BAD_REQUEST: 400,
    Reason.UNAUTHORIZED: 401,
    Reason.FOREIGN_SITE: 403,
    Reason.NOT_FOUND: 404,
    Reason.WRONG_METHOD: 405,
    Reason.SLOW_UPLOAD: 408,
    Reason.BODY_TOO_LARGE: 413,
    Reason.TOO_MANY_IMAGES: 413,
    Reason.TOO_MANY_PIXELS: 413,
    Reason.NOT_MULTIPART: 415,
    Reason.BAD_IMAGE: 422,
    Reason.NOT_FINITE: 422,
    Reason.QUEUE_FULL: 503,
    Reason.SLOW_ANSWER: 504,
}


class Refusal(Exception):
    def __init__(self, reason: Reason, message: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.reason = reason
        self.headers = headers

    def response(self) -> JSONResponse:
        return JSONResponse({"error": str(self)}, STATUS[self.reason], self.headers)
