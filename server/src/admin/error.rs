//! How an endpoint fails: with a status code and a line of text.

use std::fmt::Display;

use axum::http::StatusCode;

pub type Result<T> = std::result::Result<T, (StatusCode, String)>;

pub fn failure(status: StatusCode, problem: impl Display) -> (StatusCode, String) {
    (status, format!("{problem}\n"))
}

pub fn bad_request(problem: impl std::fmt::Display) -> (StatusCode, String) {
    failure(StatusCode::BAD_REQUEST, problem)
}
