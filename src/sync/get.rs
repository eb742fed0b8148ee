//! Writing the request `get-object`.

use std::io::{self, Write};

use super::connection::Requests;
use crate::object::Object;
use crate::protocol::{Signature, payload};

pub enum Delta<'a> {
    None,
    Against(&'a Signature),
    /// Against the signature that was last sent in this session.
    AgainstPrevious,
}

pub fn send(
    requests: &mut Requests,
    Object { oid, size }: Object,
    mut arguments: Vec<String>,
    is_compressed: bool,
    delta: Delta<'_>,
) -> io::Result<()> {
    arguments.extend(is_compressed.then(|| payload::COMPRESSION.to_owned()));
    requests.begin(&[format!("get-object {oid}"), format!("size={size}")])?;
    requests.begin(&arguments)?;
    match delta {
        Delta::None => {}
        Delta::AgainstPrevious => requests.begin(&[payload::DELTA, payload::PREVIOUS_SIGNATURE].map(str::to_owned))?,
        Delta::Against(signature) => {
            requests.packets.line(payload::DELTA)?;
            requests.packets.delimiter()?;
            let mut body = requests.packets.body();
            signature.write_to(&mut body)?;
            body.flush()?;
        }
    }
    requests.packets.finish()
}
