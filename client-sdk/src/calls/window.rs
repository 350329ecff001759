//! How many parts may await their answers. It follows from the link alone, by the same rule in
//! every client, so it shows the server nothing about the machine or its other calls.

use std::time::Duration;

const AT_FIRST: usize = 3;
/// Each is kept in memory, in case it has to be sent again.
const MOST: usize = 6;
/// Behind parts that take longer, the next one's proof of work might expire on its way.
const SLOW: Duration = Duration::from_secs(20);

pub struct Window(usize);

impl Window {
    pub fn new() -> Self {
        Self(AT_FIRST)
    }

    pub fn parts(&self) -> usize {
        self.0
    }

    /// A part was answered `after` so long. `held_back` if the link stood idle for want of room.
    pub fn answered(&mut self, after: Duration, held_back: bool) {
        if after > SLOW {
            self.0 = (self.0 / 2).max(1);
        } else if held_back && after < SLOW / 2 {
            self.0 = (self.0 + 1).min(MOST);
        }
    }

    /// The parts behind one that fails are sent in vain.
    pub fn failed(&mut self) {
        self.0 = 1;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_grows_on_an_idle_link_and_shrinks_on_a_slow_one() {
        let mut window = Window::new();
        let mut after = |seconds, held_back| {
            window.answered(Duration::from_secs(seconds), held_back);
            window.parts()
        };
        assert_eq!([after(1, false), after(15, true)], [3, 3]);
        assert_eq!([(); 4].map(|()| after(1, true)), [4, 5, 6, 6]);
        assert_eq!([(); 3].map(|()| after(30, true)), [3, 1, 1]);
    }
}
