//! A pipe that can time out. One on Windows cannot, so a thread waits for it, and we wait for the thread.

use std::io::{self, BufRead, Cursor, ErrorKind, PipeReader, PipeWriter, Read, Write};
use std::sync::mpsc::{self, Receiver, RecvTimeoutError, Sender};
use std::thread;
use std::time::Duration;

const BLOCK_SIZE: usize = 64 << 10;
const BLOCKS_UNDER_WAY: usize = 4;

/// Our end of such a pipe.
pub enum End {
    Reading {
        blocks: Receiver<Vec<u8>>,
        current: Cursor<Vec<u8>>,
        timeout: Duration,
    },
    /// `room` has a message for each block that the thread can still take.
    Writing {
        blocks: Sender<Vec<u8>>,
        room: Receiver<()>,
        timeout: Duration,
    },
}

impl End {
    pub fn reading_from(mut pipe: PipeReader, timeout: Duration) -> Self {
        let (sender, blocks) = mpsc::sync_channel(BLOCKS_UNDER_WAY);
        thread::spawn(move || {
            let mut buffer = vec![0; BLOCK_SIZE];
            while let Ok(count @ 1..) = pipe.read(&mut buffer)
                && sender.send(buffer[..count].to_vec()).is_ok()
            {}
        });
        Self::Reading { blocks, current: Cursor::default(), timeout }
    }

    pub fn writing_to(mut pipe: PipeWriter, timeout: Duration) -> Self {
        let ((blocks, queue), (make_room, room)) = (mpsc::channel::<Vec<u8>>(), mpsc::channel());
        (0..BLOCKS_UNDER_WAY).for_each(|_| _ = make_room.send(()));
        thread::spawn(move || {
            queue.iter().try_for_each(|block| pipe.write_all(&block).map(|()| _ = make_room.send(())))
        });
        Self::Writing { blocks, room, timeout }
    }
}

impl Read for End {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let Self::Reading { blocks, current, timeout } = self else { return Err(ErrorKind::Unsupported.into()) };
        if current.fill_buf()?.is_empty() {
            *current = match blocks.recv_timeout(*timeout) {
                Ok(block) => Cursor::new(block),
                Err(RecvTimeoutError::Timeout) => return Err(ErrorKind::WouldBlock.into()),
                Err(RecvTimeoutError::Disconnected) => return Ok(0),
            };
        }
        current.read(buffer)
    }
}

impl Write for End {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let Self::Writing { blocks, room, timeout } = self else { return Err(ErrorKind::Unsupported.into()) };
        if room.recv_timeout(*timeout) == Err(RecvTimeoutError::Timeout) {
            return Err(ErrorKind::WouldBlock.into());
        }
        let block = &bytes[..bytes.len().min(BLOCK_SIZE)];
        blocks.send(block.to_vec()).map(|()| block.len()).map_err(|_| ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[test]
fn both_ends_time_out_and_lose_no_byte() {
    let (reader, writer) = io::pipe().unwrap();
    let timeout = Duration::from_secs(1);
    let (mut reader, mut writer) = (End::reading_from(reader, timeout), End::writing_to(writer, timeout));
    assert_eq!(reader.read(&mut [0]).unwrap_err().kind(), ErrorKind::WouldBlock);

    let (bytes, mut sent) = (Vec::from_iter((0..4_000_000).map(|index| (index % 251) as u8)), 0);
    let stop = loop {
        match writer.write(&bytes[sent..]) {
            Ok(count) => sent += count,
            Err(error) => break error.kind(),
        }
    };
    drop(writer);
    let mut received = Vec::new();
    while reader.read_to_end(&mut received).is_err() {}
    assert!(stop == ErrorKind::WouldBlock && sent > BLOCK_SIZE && received == bytes[..sent]);
}
