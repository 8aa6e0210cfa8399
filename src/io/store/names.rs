//! Turns a file name from the air into one that is safe inside the inbox on any system.

use crate::io::text::is_unsafe_to_show;

/// File systems allow 255 bytes.
const LONGEST: usize = 255;
/// What follows the last dot counts as an extension up to this length, with the dot.
const LONGEST_EXTENSION: usize = 16;

/// A single, visible path component, as close to `name` as is safe.
pub(super) fn safe(name: &str) -> String {
    let last = name.rsplit(['/', '\\']).find(|part| !part.is_empty()).unwrap_or("");
    let mut safe = last.replace(|c| is_unsafe_to_show(c) || "<>:\"|?*".contains(c), "_");
    // Windows drops dots and spaces at the end, which would turn one name into another.
    safe.truncate(safe.trim_end_matches(['.', ' ']).len());
    if safe.is_empty() {
        return "unnamed".into();
    }
    // A leading dot hides a file, and a leading dash makes an option of it.
    if safe.starts_with(['.', '-', ' ']) || is_windows_device(&safe) {
        safe.insert(0, '_');
    }
    // A cut may bare a dot, a space or a device's name.
    if safe.len() > LONGEST { self::safe(&numbered(&safe, 1)) } else { safe }
}

fn is_windows_device(name: &str) -> bool {
    let stem = name.split('.').next().unwrap_or("").trim_end().to_ascii_uppercase();
    matches!(stem.as_bytes(), b"CON" | b"PRN" | b"AUX" | b"NUL" | b"CONIN$" | b"CONOUT$")
        || ["COM", "LPT"]
            .iter()
            .filter_map(|port| stem.strip_prefix(port)?.parse().ok())
            .any(|digit: char| digit.is_ascii_digit() || "¹²³".contains(digit))
}

/// The name of the `copy`th file called `name`: `map.png`, `map (2).png`, and so on.
pub(super) fn numbered(name: &str, copy: u64) -> String {
    let dot = name.rfind('.').filter(|dot| name.len() - dot <= LONGEST_EXTENSION);
    let (stem, extension) = name.split_at(dot.unwrap_or(name.len()));
    let ending = if copy == 1 { extension.into() } else { format!(" ({copy}){extension}") };
    format!("{}{ending}", &stem[..stem.floor_char_boundary(LONGEST - ending.len())])
}

#[cfg(test)]
mod tests {
    use super::*;
    use proptest::prelude::*;
    use std::path::{Component, Path};

    #[test]
    fn ordinary_names_stay_and_dangerous_ones_change() {
        for (sent, kept) in [
            ("Übung 3 – café.txt", "Übung 3 – café.txt"),
            ("../../etc/passwd", "passwd"),
            ("C:\\Users\\x\\log.adi", "log.adi"),
            ("..", "unnamed"),
            ("", "unnamed"),
            (".profile", "_.profile"),
            ("-rf", "_-rf"),
            ("nul.txt", "_nul.txt"),
            ("conout$", "_conout$"),
            ("com1", "_com1"),
            ("LPT².txt", "_LPT².txt"),
            ("com10", "com10"),
            (&format!("con{:300}x", ""), "_con"),
            ("a\u{1b}[2J\0\u{202e}", "a_[2J__"),
        ] {
            assert_eq!(safe(sent), kept);
        }
        assert_eq!(numbered("map.png", 2), "map (2).png");
    }

    proptest! {
        #[test]
        fn any_name_becomes_one_short_component(name in "([./\\\\ ]|.){0,300}", copy in 1u64..5000) {
            let name = numbered(&safe(&name), copy);
            prop_assert!(name.len() <= LONGEST && !name.starts_with('.'));
            prop_assert!(!name.ends_with(['.', ' ']) && !is_windows_device(&name));
            let components: Vec<_> = Path::new(&name).components().collect();
            prop_assert_eq!(components, [Component::Normal(name.as_ref())]);
        }
    }
}
